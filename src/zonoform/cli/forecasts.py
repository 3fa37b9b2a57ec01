"""The files of one command as a forecast archive: picking by coordinate, and pairing by valid time."""

from collections.abc import Iterable, Mapping
from typing import Any

from zonoform.cli.console import note
from zonoform.cli.labelled import sample_count, sample_dim
from zonoform.cli.messages import Refusal
from zonoform.cli.reading_options import ROLES


def selected(arrays: Mapping[str, Any], choices: Iterable[str]) -> dict[str, Any]:
    """`arrays` after each `[ROLE=]AXIS=VALUE` of --select."""
    from zonoform.io.forecasts.selection import select_all

    picked = dict(arrays)
    for text in choices:
        *roles, key, value = text.split("=", 2) if "=" in text else ("", "")
        if not key or not value or not set(roles) <= set(ROLES):
            raise Refusal(
                f"--select needs AXIS=VALUE, such as level=500, or ROLE=AXIS=VALUE for one file; got {text!r}."
            )
        if not set(roles) <= set(picked):
            raise Refusal(f"--select is given for {roles[0]}, and there is no such file here. Leave it out.")
        picked |= select_all({role: picked[role] for role in roles or picked}, key, value, note)
    return picked


def by_valid_time(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """`arrays` with the truth at the valid times of the predictions, and without the samples that have none."""
    from zonoform.io.forecasts.verification import take_samples, verified

    paired, before = dict(arrays), arrays["prediction"]
    kept = None
    if "truth" in arrays:
        paired["truth"], paired["prediction"], kept = verified(arrays["truth"], before, note)
    for role in [role for role in arrays if role not in ("truth", "prediction")]:
        places = _places_in(arrays[role], paired["prediction"])
        if places is None and kept is not None and sample_count(arrays[role]) == sample_count(before):
            places = kept
        if places is not None and (kept is not None or len(places) < sample_count(arrays[role])):
            paired[role] = take_samples(arrays[role], places)
            if len(places) < sample_count(arrays[role]) != sample_count(before):
                note(f"Taking the {len(places):,} samples of the {role} that have the dates of the predictions.")
    return paired


def _places_in(companion: Any, predictions: Any) -> Any:
    """Where what comes with the predictions has their dates, if it has them all."""
    from zonoform.fields.times import holds_dates

    ours, theirs = (data.indexes.get(sample_dim(data)) for data in (predictions, companion))
    if ours is None or theirs is None or not theirs.is_unique or not (holds_dates(ours) and holds_dates(theirs)):
        return None
    places = theirs.get_indexer(ours)
    return places if (places >= 0).all() else None
