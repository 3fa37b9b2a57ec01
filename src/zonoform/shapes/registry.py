"""The methods by name. The contract tests run on each that the package registers."""

from zonoform.errors import InputError
from zonoform.shapes.base import Method
from zonoform.stored import check_storable

METHODS: dict[str, Method] = {}


def register_method(method: Method) -> None:
    """Let `method=` and `compare` take a method by its tag.

    Args:
        method: The method, with the settings that its name stands for.
    """
    if not isinstance(method, Method):
        raise InputError(f"register_method takes an instance of a Method, such as Mine(), got {method!r}.")
    check_storable(type(method))
    if "+" in method.tag:
        raise InputError(f"The tag {method.tag!r} holds a +, which joins the names of methods. Choose another tag.")
    if METHODS.get(method.tag, method) != method and type(method).__module__.startswith("zonoform."):
        raise InputError(f"{method.tag!r} is a built-in name. Pass the configured method itself, or subclass it.")
    METHODS[method.tag] = method


def named_method(name: object) -> Method:
    """The registered method of this name."""
    if isinstance(name, str) and name in METHODS:
        return METHODS[name]
    choose = f"Choose from {', '.join(METHODS)}; join names with + to intersect them"
    raise InputError(
        f"Unknown method {name!r}.",
        f"{choose}; or pass a configured method such as zonoform.RotatedBox(modes=32).",
        shell=f"{choose}.",
    )
