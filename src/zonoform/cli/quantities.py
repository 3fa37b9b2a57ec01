"""`--quantity [NAME=][VARIABLE.]KIND[:ARGUMENT]`, and the files that hold one field of weights or limits."""

import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any

from typer import Option

from zonoform.cli.console import note
from zonoform.cli.messages import Refusal, about_files
from zonoform.cli.reading import is_table
from zonoform.cli.reading_options import number_or_name, parse_slice

_EXAMPLES = {
    "mean": "mean or mean:area.npy",
    "integral": "integral:area.npy or integral:0.01",
    "probe": "probe:3,7 or probe:lat=10,lon=5",
    "differences": "differences, differences:lon or differences:0,0.01",
    "section": "section:3,: or section:::2",
    "coarsen": "coarsen:4 or coarsen:2,8",
}
_FORM = re.compile(
    rf"(?:(?P<name>[^=:]+)=)?(?:(?P<variable>[^=:]+)\.)?(?P<kind>{'|'.join(_EXAMPLES)})(?::(?P<rest>.+))?"
)

Quantities = Annotated[
    list[str] | None,
    Option(
        "--quantity",
        "-q",
        metavar="QUANTITY",
        help="Also bound this, given as NAME=VARIABLE.KIND:ARGUMENT where only the kind is needed: mean, "
        "integral:area.npy, probe:3,7, probe:lat=10,lon=5, differences:lon, section:3,: or coarsen:4. Repeatable.",
    ),
]


def parse_quantities(texts: Sequence[str], variables: Sequence[str]) -> dict[str, Any]:
    """The quantities by name. Where the field has several `variables` and none is named, there is one for each."""
    found: dict[str, Any] = {}
    for text in texts:
        form = _parts(text)
        build = _builder(form["kind"], form["rest"], text)
        for variable in [form["variable"]] if form["variable"] or len(variables) < 2 else variables:
            prefix = f"{variable}_" if variable and not (form["name"] and form["variable"]) else ""
            if (name := prefix + (form["name"] or form["kind"])) in found:
                raise Refusal(
                    f"Two quantities are called {name!r}. Name each, as in --quantity other={form['kind']}..."
                )
            found[name] = build(variable)
    return found


def weight_files(texts: Sequence[str]) -> list[str]:
    """The files that these quantities read."""
    forms = map(_parts, texts)
    return [f["rest"] for f in forms if f["kind"] in ("mean", "integral") and f["rest"] and not is_number(f["rest"])]


def number_or_field(text: str) -> Any:
    """A number, or the one field that a file holds, in memory."""
    from zonoform.io.files import read

    if is_number(text):
        return float(text)
    with about_files():
        field = read(text, notify=note).load()
        if not is_table(text):
            # Bare values get the library's checks of what goes by position.
            return field.values if not hasattr(field, "data_vars") and _is_bare(field) else field
    # The rows of this table are no samples. A single one may name its columns.
    return field.isel({field.dims[0]: 0}, drop=True) if len(field) == 1 and field.ndim > 1 else field.values


def _is_bare(field: Any) -> bool:
    return not field.coords and field.dims == tuple(f"dim_{axis}" for axis in range(field.ndim))


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _parts(text: str) -> dict[str, Any]:
    if not (form := _FORM.fullmatch(text)):
        raise Refusal(
            f"--quantity {text} is of no known kind. Write [NAME=][VARIABLE.]KIND[:ARGUMENT], where KIND is one of "
            f"{', '.join(_EXAMPLES)}."
        )
    return form.groupdict()


def _builder(kind: str, rest: str | None, text: str) -> Callable[[str | None], Any]:
    from zonoform import quantities

    keywords: dict[str, Any] = {}
    if kind in ("mean", "integral"):
        arguments = [] if rest is None else [number_or_field(rest)]
    else:
        try:
            arguments, keywords = _arguments(kind, rest.split(",") if rest else [])
        except ValueError:
            raise Refusal(f"--quantity {text} is not understood. Write it like {_EXAMPLES[kind]}.") from None
    return lambda variable: getattr(quantities, kind)(*arguments, variable=variable, **keywords)


def _arguments(kind: str, words: list[str]) -> tuple[list[Any], dict[str, Any]]:
    if kind == "differences" and len(words) <= 2:
        return [number_or_name(word) for word in words[:1]], {"spacing": float(words[1])} if words[1:] else {}
    if kind == "probe" and words and "=" in words[0]:
        places = {key.strip(): value for key, value in (word.split("=", 1) for word in words)}
        if len(places) == len(words) and "variable" not in places:
            return [], {key: float(value) if is_number(value) else value for key, value in places.items()}
    elif kind == "probe" and words:
        return [number_or_name(words[0])] if len(words) == 1 else [int(word) for word in words], {}
    elif kind == "section" and words:
        return [tuple(parse_slice(word) if ":" in word else int(word) for word in words)], {}
    elif kind == "coarsen" and words:
        return [int(words[0]) if len(words) == 1 else tuple(map(int, words))], {}
    raise ValueError(kind)
