"""Backends for linear programs."""
