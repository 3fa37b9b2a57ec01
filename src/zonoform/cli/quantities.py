"""`--quantity [NAME=][VARIABLE.]KIND[:ARGUMENT]`."""

import re
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

from typer import Option

from zonoform.cli.messages import Refusal
from zonoform.cli.reading_options import number_or_name, parse_slice
from zonoform.cli.vocabulary import Vocabulary, is_number

# These give one number a sample, and take the `_KEYS`.
_REDUCERS = {
    "mean": "mean or mean:area.npy",
    "integral": "integral:area.npy or integral:0.01",
    "maximum": "maximum, maximum:region=wall.npy or maximum:magnitude=u,v",
    "minimum": "minimum or minimum:region=wall.npy",
    "rms": "rms or rms:area.npy",
    "fraction_above": "fraction_above:0.5 or fraction_above:0.5,weights=area.npy",
}
_EXAMPLES = _REDUCERS | {
    "magnitude": "magnitude, magnitude:u,v or magnitude:0,1,axis=-1",
    "probe": "probe:3,7 or probe:lat=10,lon=5",
    "differences": "differences, differences:lon or differences:0,0.01",
    "section": "section:3,: or section:::2",
    "coarsen": "coarsen:4 or coarsen:2,8",
}
_KEYS = "weights|region|channel|magnitude|axis"
_KINDS = "|".join(_EXAMPLES).replace("_", "[-_]")
_FORM = re.compile(rf"(?:(?P<name>[^=:]+)=)?(?:(?P<variable>[^=:]+)\.)?(?P<kind>{_KINDS})(?::(?P<rest>.+))?")

Quantities = Annotated[
    list[str] | None,
    Option(
        "--quantity",
        "-q",
        metavar="QUANTITY",
        help="Also bound this, given as NAME=VARIABLE.KIND:ARGUMENT where only the kind is needed: mean, "
        "integral:area.npy, maximum:region=wall.npy, minimum, rms, fraction_above:0.5, magnitude:u,v, "
        "maximum:magnitude=u,v, probe:3,7, probe:lat=10,lon=5, differences:lon, section:3,: or coarsen:4. Repeatable.",
    ),
]


def parse_quantities(texts: Sequence[str], words: Vocabulary) -> dict[str, Any]:
    """The quantities by name. Where the field has several variables and none is named, there is one for each."""
    found: dict[str, Any] = {}
    for text in texts:
        form = _parts(text)
        try:
            built = list(_built(form["kind"], form["variable"], form["rest"], words))
        except _Malformed:
            raise Refusal(f"--quantity {text} is not understood. Write it like {_EXAMPLES[form['kind']]}.") from None
        for subject, quantity in built:
            prefix = f"{subject}_" if subject and not (form["name"] and form["variable"] == subject) else ""
            if (name := prefix + (form["name"] or form["kind"])) in found:
                raise Refusal(
                    f"Two quantities are called {name!r}. Name each, as in --quantity other={form['kind']}..."
                )
            found[name] = quantity
    return found


def weight_files(texts: Sequence[str]) -> list[str]:
    """The files that these quantities may read."""
    settings = (_settings(form["rest"]) for form in map(_parts, texts) if form["kind"] in _REDUCERS)
    return [one[key] for one in settings for key in ("", "weights", "region") if key in one and not is_number(one[key])]


class _Malformed(Exception):
    """The argument of a quantity does not have its form."""


def _parts(text: str) -> dict[str, Any]:
    if not (form := _FORM.fullmatch(text)):
        raise Refusal(
            f"--quantity {text} is of no known kind. Write [NAME=][VARIABLE.]KIND[:ARGUMENT], where KIND is one of "
            f"{', '.join(_EXAMPLES)}."
        )
    return form.groupdict() | {"kind": form["kind"].replace("-", "_")}


def _settings(rest: str | None) -> dict[str, str]:
    """The values of `[FIRST][,KEY=VALUE]...`, with the first under "". A value may hold commas."""
    first, *keyed = re.split(rf"(?:^|,)({_KEYS})=", rest or "")
    settings = dict(zip(keyed[::2], keyed[1::2], strict=True))
    if 2 * len(settings) < len(keyed) or not all(settings.values()):
        raise Refusal(f"In the quantity's argument {rest}, give each setting once and with a value.")
    return ({"": first} if first else {}) | settings


def _built(kind: str, variable: str | None, rest: str | None, words: Vocabulary) -> Iterator[tuple[str | None, Any]]:
    """Each quantity that a text stands for, after the variable or array that its name starts with, if any."""
    from zonoform import quantities

    if kind == "magnitude":
        settings = _settings(rest)
        if settings.keys() - {"", "axis"}:
            raise _Malformed
        yield variable, _magnitude(settings.get("", "all"), settings.get("axis"), variable, words)
        return
    if kind not in _REDUCERS:
        try:
            arguments, keywords = _arguments(kind, rest.split(",") if rest else [])
        except ValueError:
            raise _Malformed from None
        for name in _variables(variable, words):
            yield name, getattr(quantities, kind)(*arguments, variable=name, **keywords)
        return
    settings, arguments = _settings(rest), []
    if kind == "fraction_above":
        if not is_number(level := settings.pop("", "")):
            raise _Malformed
        arguments = [float(level)]
    if {"", "weights"} <= settings.keys() or ("axis" in settings and "magnitude" not in settings):
        raise _Malformed
    keywords = {key or "weights": words.weights(settings[key]) for key in ("", "weights", "region") if key in settings}
    for subject, of in _subjects(variable, settings, words):
        yield subject, getattr(quantities, kind)(*arguments, **keywords, **of)


def _variables(variable: str | None, words: Vocabulary) -> Sequence[str | None]:
    return [variable] if variable or len(words.variables) < 2 else words.variables


def _subjects(variable: str | None, settings: dict[str, str], words: Vocabulary) -> Iterator[tuple[Any, Any]]:
    """What a reducer is taken of, as its arguments. In mesh files that is each component of each array."""
    if "magnitude" in settings:
        if "channel" in settings:
            raise _Malformed
        yield variable, {"of": _magnitude(settings["magnitude"], settings.get("axis"), variable, words)}
    elif not words.meshes:
        channel = number_or_name(settings["channel"]) if "channel" in settings else None
        yield from ((name, {"variable": name, "channel": channel}) for name in _variables(variable, words))
    elif "channel" in settings:
        channels = _channels(variable, words)
        if not settings["channel"].isdigit() or int(settings["channel"]) >= len(channels):
            raise Refusal(f"channel={settings['channel']} is not there. Give a number from 0 to {len(channels) - 1}.")
        yield variable, {"channel": channels[int(settings["channel"])]} if words.channel_count > 1 else {}
    elif words.channel_count == 1:
        _channels(variable, words)
        yield variable, {}
    else:
        # The truth's names come first, and each stands for the prediction's of the same channels.
        arrays = {part: name for name, part in reversed(list(words.channels.items()))}
        for name in [variable] if variable else sorted(arrays.values(), key=lambda name: words.channels[name].start):
            channels = _channels(name, words)
            for number, channel in enumerate(channels):
                yield name if len(channels) == 1 else f"{name}_{number}", {"channel": channel}


def _channels(array: str | None, words: Vocabulary) -> range:
    if array is not None and array not in words.channels:
        raise Refusal(f"The field has no array {array!r}. Name one of {', '.join(words.channels)}.")
    return range(words.channel_count) if array is None else words.channels[array]


def _magnitude(text: str, axis: str | None, variable: str | None, words: Vocabulary) -> Any:
    from zonoform.quantities import magnitude

    parts = [] if text == "all" else [number_or_name(word.strip()) for word in text.split(",")]
    if len(set(parts)) < len(parts):
        raise _Malformed
    if not words.meshes:
        return magnitude(*parts, axis=None if axis is None else number_or_name(axis), variable=variable)
    own = _channels(variable, words)
    if axis is not None or words.channel_count == 1 or any(isinstance(p, int) and not 0 <= p < len(own) for p in parts):
        raise Refusal(
            "A magnitude of mesh files is of a vector or of several arrays, as in magnitude:U or magnitude:u,v."
        )
    channels = [c for part in parts for c in ([own[part]] if isinstance(part, int) else _channels(part, words))]
    return magnitude(*dict.fromkeys(channels or own), axis=1)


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
