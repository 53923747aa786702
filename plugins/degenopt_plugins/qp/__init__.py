"""Backends for the stabilized quadratic program."""
