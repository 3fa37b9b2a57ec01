"""Know latitude and longitude under their several names and conventions."""

import re

import numpy as np

from zonoform._types import Array, Floats

LATITUDE, LONGITUDE = "latitude", "longitude"
_NAMES = {
    LATITUDE: re.compile(r"(nav_|grid_|[tuvx])?lat(itude)?s?(_rho)?", re.IGNORECASE),
    LONGITUDE: re.compile(r"(nav_|grid_|[tuvx])?lon(g|gitude)?s?(_rho)?", re.IGNORECASE),
}
_UNITS = {
    LATITUDE: re.compile(r"deg(rees?)?[ _]?n(orth)?", re.IGNORECASE),
    LONGITUDE: re.compile(r"deg(rees?)?[ _]?e(ast)?", re.IGNORECASE),
}


def direction(name: str, units: str | None) -> str | None:
    """`LATITUDE` or `LONGITUDE` for a coordinate in degrees, by its CF units or else its name; None for any other."""
    stated = next((kind for kind, pattern in _UNITS.items() if pattern.fullmatch(units or "")), None)
    if stated or not (units is None or units.lower().startswith(("deg", "°"))):
        return stated
    return next((kind for kind, pattern in _NAMES.items() if pattern.fullmatch(name)), None)


def turned_towards(longitudes: Array, target: Array | float) -> Array:
    """`longitudes` moved by whole turns to within half a turn of `target`."""
    turns = np.nan_to_num(np.round((longitudes.astype(float) - target) / 360))
    return np.asarray(longitudes - 360 * turns) if turns.any() else longitudes


def on_sphere(latitudes: Array, longitudes: Array) -> Floats:
    """Unit vectors `(..., 3)`, whose distances grow with those along the surface."""
    north, east = np.radians(latitudes), np.radians(longitudes)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def on_one_turn(longitudes: Array) -> Floats:
    """The same numbers for 0 to 360 as for -180 to 180. They start at 360, so that all may be rounded alike."""
    values = longitudes.astype(float)
    return np.asarray(values - 360 * np.floor((values + 1e-3) / 360) + 360)
