"""How a solution moves with the data."""
