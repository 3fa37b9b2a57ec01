"""Shapes with a fixed interval for each cell."""
