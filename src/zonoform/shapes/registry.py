"""The methods by name. A new method is one file and one line here; the contract tests then run on it."""

from zonoform.errors import InputError
from zonoform.shapes.adaptive.method import Adaptive
from zonoform.shapes.base import Method
from zonoform.shapes.cellwise.band import Band
from zonoform.shapes.cellwise.copula import Copula
from zonoform.shapes.combined.auto import Auto
from zonoform.shapes.combined.intersection import Intersection
from zonoform.shapes.modal.ellipsoid import GlobalEllipsoid
from zonoform.shapes.modal.local_ellipsoid import LocalEllipsoid
from zonoform.shapes.modal.rotated_box import RotatedBox
from zonoform.shapes.modal.zonotope import HullZonotope

METHODS: dict[str, Method] = {
    method.tag: method
    for method in [
        Band(),
        Copula(),
        GlobalEllipsoid(),
        LocalEllipsoid(),
        RotatedBox(),
        HullZonotope(),
        Adaptive(),
        Auto(),
    ]
}


def resolve_method(method: object) -> Method:
    """The method that a name stands for, or `method` itself. Names joined by `+` mean their intersection."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and "+" in method:
        return Intersection([name.strip() for name in method.split("+")])
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    raise InputError(
        f"Unknown method {method!r}. Choose from {', '.join(METHODS)}; join names with + to intersect them; or pass "
        "a configured method such as zonoform.RotatedBox(modes=32)."
    )
