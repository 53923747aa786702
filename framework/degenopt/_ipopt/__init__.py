"""Standing in for Ipopt: its options, and the ways in which libraries call it."""
