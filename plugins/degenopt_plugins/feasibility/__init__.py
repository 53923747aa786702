"""Feasibility phases."""
