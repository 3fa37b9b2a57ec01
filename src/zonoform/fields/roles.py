"""What an axis or a coordinate stands for, by its CF attributes or its usual names."""

from collections.abc import Hashable, Mapping
from typing import Any

from zonoform.fields.geography import direction

START, LEAD, MEMBER, VALID, LEVEL = "start", "lead", "member", "valid_time", "level"
#: A `time` that does not say whether a forecast starts then or is valid then.
TIME = "time"
#: Marks, in its encoding, a coordinate that a reader worked out. Since it may mislead, a difference is only warned of.
INFERRED = "inferred"
#: Marks, in its encoding, an array whose file has pandas' default index.
NUMBERED = "numbered"
#: The coordinate that holds what differs between the names that a pattern matched.
MATCHED_NAME = "matched_name"

_STANDARD = {"forecast_reference_time": START, "forecast_period": LEAD, "realization": MEMBER, "time": VALID}
# Single letters are those of the IRI Data Library, and count only as capitals.
_USUAL = {
    START: "S init inits init_time init_date initial_time initialization initialization_time start start_time "
    "start_date forecast_reference_time reference_time reftime forecast_time issue_time base_time",
    LEAD: "L lead leads lead_time leadtime step forecast_period prediction_timedelta forecast_hour fhr horizon",
    MEMBER: "M member members member_id number realization realisation ensemble ensemble_member ens",
    VALID: "valid_time validtime valid_date verification_time target_time",
    TIME: "T time times date datetime year",
    LEVEL: "level levels lev plev pressure_level isobaricinhpa",
}
_ROLES = {name: role for role, names in _USUAL.items() for name in names.split()}


def role(name: Hashable, attrs: Mapping[Any, Any] | None = None) -> str | None:
    """One of this module's roles, or None."""
    stated = _STANDARD.get(str((attrs or {}).get("standard_name")))
    return stated or _ROLES.get(str(name)) or _ROLES.get(str(name).lower())


def meaning(name: str, units: str | None = None) -> str:
    """One word for all the names of an axis of a field: `latitude` for `lat`, `lead` for `step`. Else `name`."""
    found = direction(name, units) or role(name)
    return name if found in (None, START, VALID, TIME, MEMBER) else str(found)


def inferred(data: Any) -> frozenset[str]:
    """The names of the coordinates of `data` that are marked `INFERRED`."""
    return frozenset(str(key) for key, c in getattr(data, "coords", {}).items() if c.encoding.get(INFERRED))
