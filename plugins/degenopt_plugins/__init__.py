"""degenopt's own strategies: a folder for each role, a file for each strategy."""
