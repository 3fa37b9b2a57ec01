"""Shapes on the leading modes (POD) of the errors."""
