"""Backends for symmetric indefinite systems."""
