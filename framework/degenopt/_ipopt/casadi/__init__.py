"""CasADi's `nlpsol` and `Opti`, with degenopt where they have Ipopt."""
