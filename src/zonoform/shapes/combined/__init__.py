"""Shapes made of other shapes."""
