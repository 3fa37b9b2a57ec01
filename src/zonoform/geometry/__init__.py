"""Convex sets and nested families of them. Geometry only: no statistics."""

from zonoform.geometry.base import ConvexSet
from zonoform.geometry.box import Box
from zonoform.geometry.ellipsoid import Ellipsoid
from zonoform.geometry.nested import NestedBoxes, NestedFamily, NestedZonotopes
from zonoform.geometry.polygons import zonotope_areas
from zonoform.geometry.zonotope import Zonotope

__all__ = [
    "Box",
    "ConvexSet",
    "Ellipsoid",
    "NestedBoxes",
    "NestedFamily",
    "NestedZonotopes",
    "Zonotope",
    "zonotope_areas",
]
