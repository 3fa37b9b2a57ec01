"""Forecast archives: starts, leads and members, and the observations that verify them."""
