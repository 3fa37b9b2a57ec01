"""What `predict` writes beside the bounds of the cells: the bounds of quantities, and verdicts on limits."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from zonoform.cli.console import tell
from zonoform.cli.messages import Refusal
from zonoform.cli.vocabulary import Vocabulary, is_number
from zonoform.errors import InputError
from zonoform.memory import in_bytes

#: What limits on the cells are filed under, beside those on quantities.
FIELD = ""
# A table gives each value of a quantity a column, on every one of its rows.
_MOST_COLUMNS = 64
_BOUNDS = ("center", "lower", "upper")


def parse_limits(
    sides: Mapping[str, Sequence[str]], words: Vocabulary, quantities: Collection[str]
) -> dict[str, dict[str, Any]]:
    """For the field and each quantity that has limits, the arguments of `check`."""
    limits: dict[str, dict[str, Any]] = {}
    for side, texts in sides.items():
        option = f"--{side}-limit"
        given = _by_name(option, texts, words, quantities)
        for name in [name for name in given if name in quantities]:
            if hasattr(given[name], "data_vars"):
                raise Refusal(f"{option} gives several arrays for the quantity {name}. Choose one as FILE:NAME.")
            if words.meshes and words.meshes.shared is None and not isinstance(given[name], float):
                raise Refusal(f"Each sample has its own nodes, so {option} for the quantity {name} must be a number.")
            limits.setdefault(name, {})[side] = given.pop(name)
        if given:
            limits.setdefault(FIELD, {})[side] = _on_cells(given, words, option)
    return limits


def parse_level(texts: Sequence[str], words: Vocabulary) -> Any:
    """The argument of `exceedance`, or None if none is asked for."""
    return _on_cells(_by_name("--exceedance", texts, words, ()), words, "--exceedance") if texts else None


def limit_files(texts: Iterable[str]) -> list[str]:
    """The files that these limits or levels may read."""
    return [part for text in texts for part in (text, text.partition("=")[2]) if part and not is_number(part)]


def _by_name(option: str, texts: Sequence[str], words: Vocabulary, quantities: Collection[str]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    known = [*words.variables, *words.channels, *quantities]
    for text in texts:
        name, mark, value = text.partition("=")
        if not mark or (name not in known and os.path.exists(text.partition(":")[0])):
            name, value = FIELD, text
        elif name not in known:
            listed = ", ".join(known) or "there are none"
            raise Refusal(f"{option} {text} names no variable or quantity of this model ({listed}).")
        if name in given:
            raise Refusal(f"{option} is given twice for {name or 'the field'}. Keep one.")
        given[name] = words.value(value)
    return given


def _on_cells(given: dict[str, Any], words: Vocabulary, option: str) -> Any:
    import numpy as np

    variables = list(words.channels) if words.meshes else words.variables
    if len(variables) > 1 and FIELD not in given:
        if not words.meshes:
            return given
        if not all(isinstance(value, float) for value in given.values()):
            raise Refusal(f"The field has several arrays, so {option} takes a number for each.")
        values = words.by_channel(given, -np.inf if "lower" in option else np.inf)
        return values if words.meshes.shared is None else np.broadcast_to(values, words.meshes.shared)
    if len(given) > 1 or (len(variables) > 1 and not hasattr(given[FIELD], "data_vars")):
        example = f"{option} {variables[0]}=VALUE"
        raise Refusal(f"The field has the variables {', '.join(variables)}. Give each one limit, as in {example}.")
    return next(iter(given.values()))


def mapped_sets(sets: Any, quantities: Mapping[str, Any]) -> dict[str, Any]:
    """The images of `sets` under each quantity. Nothing is bounded yet."""
    images = {}
    for name, quantity in quantities.items():
        try:
            images[name] = sets.map(quantity)
        except InputError as error:
            if not error.cause.startswith("The quantity "):
                raise
            cause = f"The quantity {name!r}{error.cause.removeprefix('The quantity')}"
            raise InputError(cause, error.remedy, shell=error.shell_remedy) from error
    return images


def verdicts(
    sets: Any, images: Mapping[str, Any], limits: Mapping[str, Mapping[str, Any]], rows: int
) -> dict[str, Any]:
    """`verdict` and `NAME_verdict`: what `check` says of each sample. Quantities are bounded `rows` at a time."""
    import numpy as np

    found = {}
    for name, sides in limits.items():
        if name == FIELD:
            found["verdict"] = sets.check(**sides)
        else:
            flat = {side: limit if isinstance(limit, float) else np.ravel(limit) for side, limit in sides.items()}
            parts = [images[name][start : start + rows].check(**flat) for start in range(0, len(sets), rows)]
            found[f"{name}_verdict"] = np.concatenate(parts)
    return found


def quantity_bounds(images: Mapping[str, Any], output: str, rows: int, stack: ExitStack) -> dict[str, Any]:
    """`NAME_center`, `NAME_lower` and `NAME_upper`. Those with many values wait on disk until `stack` closes."""
    import numpy as np

    found: dict[str, Any] = {}
    for name, mapped in images.items():
        shape = (len(mapped), *np.shape(mapped[:1].lower)[1:])
        many = shape[1:] > (_MOST_COLUMNS,)
        if many and Path(output).suffix.lower() in (".csv", ".tsv"):
            tell(
                "Warning",
                f"{name} is left out: its {shape[1]:,} values a sample are too many for a table. Write .nc or .npz.",
            )
            continue
        large = many and len(mapped) > rows
        arrays = _on_disk(shape, name, output, stack) if large else np.empty((len(_BOUNDS), *shape))
        step = rows if many else len(mapped)
        for start in range(0, len(mapped), step):
            some = mapped[start : start + step]
            for array, bound in zip(arrays, _BOUNDS, strict=True):
                array[start : start + step] = getattr(some, bound)
        found |= {f"{name}_{bound}": array for bound, array in zip(_BOUNDS, arrays, strict=True)}
    return found


def _on_disk(shape: tuple[int, ...], name: str, output: str, stack: ExitStack) -> Any:
    import numpy as np

    from zonoform.io.atomic import resolve_destination

    # Beside the output, since the folder for temporary files is often kept in memory.
    home = next(folder for folder in Path(output).expanduser().absolute().parents if folder.is_dir())
    folder, size = home if "*" in output else resolve_destination(output).parent, 8 * len(_BOUNDS) * shape[0] * shape[1]
    if 2 * size > (free := shutil.disk_usage(folder).free):
        raise Refusal(
            f"The bounds of {name} need about {in_bytes(2 * size)} while they are written, and the disk of {output} "
            f"has {in_bytes(free)} free. Free some space, write elsewhere, or take fewer --samples."
        )
    file = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
    # Claiming the space first makes a full disk an error here, and not a crash on a mapped page.
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    return np.memmap(file, float, "r+", shape=(len(_BOUNDS), *shape))
