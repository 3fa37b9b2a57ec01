"""`zonoform samples-needed`."""

from typing import Annotated

from typer import Option

from zonoform.cli.console import note, say, show_json
from zonoform.cli.options import Confidence, Json, Reliability


def samples_needed(
    *,
    confidence: Confidence = 0.9,
    reliability: Reliability = None,
    excess: Annotated[
        float | None,
        Option("--excess", metavar="P", help="By how much the average coverage may exceed the confidence."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Say how many calibration samples a promise needs."""
    from zonoform.calibration import ranks

    count = ranks.samples_needed(confidence, reliability, excess)
    if as_json:
        promise = {"confidence_level": confidence, "reliability": reliability, "excess": excess}
        show_json({**promise, "calibration_samples": count})
    else:
        say(str(count))
    if excess is None:
        note(
            "Samples to fit on come on top, and make the sets narrower. Given the same options, calibrate keeps "
            f"enough for the promise, and splits about in half from {2 * count:,} samples on."
        )
    else:
        note(f"Samples to fit on come on top: give calibrate at least {2 * count:,}, with --calibration-fraction 0.5.")
