"""Opening a model for a command, and describing one."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from zonoform.cli.console import covered_part, note, show_facts
from zonoform.cli.messages import Refusal, about_files
from zonoform.cli.options import COMPANIONS, KEYWORDS

if TYPE_CHECKING:
    from zonoform.models.conformalizer import FieldConformalizer


def open_model(
    path: str, specs: Mapping[str, str | None], block_mb: float, confidence: float, reliability: float | None
) -> "FieldConformalizer":
    """The model at `path`, once it is clear that it can make this promise and that `specs` has what it needs."""
    from zonoform.calibration.ranks import conformal_rank
    from zonoform.models.conformalizer import FieldConformalizer
    from zonoform.models.loading import load

    with about_files():
        model = load(path)
    if not isinstance(model, FieldConformalizer):
        raise Refusal(
            f"{path} is an online model, which this command does not take. Make one with `zonoform calibrate`."
        )
    facts = model.describe()
    if not (count := facts["calibration_samples"]):
        raise Refusal(f"{path} was saved before it was calibrated. Make a model with `zonoform calibrate`.")
    conformal_rank(count, confidence, reliability)
    model.block_mb = block_mb
    for role in COMPANIONS:
        needed = KEYWORDS[role] in facts["needs"]
        # The members of a forecast may yet give a scale.
        if needed and specs[role] is None and role != "scale":
            raise Refusal(f"This model was calibrated with --{role}, so every sample needs it. Give --{role} FILE.")
        if not needed and specs[role] is not None:
            note(f"This model does not use --{role}.")
    return model


def show_model(facts: Mapping[str, Any]) -> None:
    """What `FieldConformalizer.describe` gave, as text."""
    count = facts["calibration_samples"]
    cells = "1 cell" if facts["cells"] == 1 else f"{facts['cells']:,} cells"
    masked = f", {facts['masked_cells']:,} masked" if facts["masked_cells"] else ""
    lines = [
        ("Method", facts["method"]),
        ("Learned", facts["shape"]),
        (
            "Field",
            f"{'; '.join(map(_variable, facts['variables']))}: {cells} in use{masked}",
        ),
        ("Samples", f"{facts['fit_samples']:,} to fit, {count:,} to calibrate (seed {facts['random_state']})"),
        ("Covers", covered_part(facts["cell_fraction"], facts["missing"])),
        ("Confidence", f"any level up to {highest_confidence(count)}" if count else "none: it is not calibrated"),
        ("Quantities", ", ".join(facts["quantities"])),
        ("Needs", " and ".join(f"--{role}" for role in COMPANIONS if KEYWORDS[role] in facts["needs"])),
    ]
    show_facts(line for line in lines if line[1])


def highest_confidence(count: int) -> str:
    """`count / (count + 1)` rounded down, so that it can be typed as it stands."""
    digits = max(3, len(str(count)))
    return f"{count * 10**digits // (count + 1) / 10**digits:.{digits}f}".rstrip("0")


def _variable(variable: Mapping[str, Any]) -> str:
    names = variable["dims"] or [None] * len(variable["shape"])
    axes = " x ".join(f"{n} {name}" if name else str(n) for n, name in zip(variable["shape"], names, strict=True))
    units = variable["units"] and f"in {variable['units']}"
    return " ".join(part for part in (variable["name"], f"({axes or 'one value'})", units) if part)
