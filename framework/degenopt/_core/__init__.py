"""What every method shares: the iterate, its linear algebra, and the driver."""
