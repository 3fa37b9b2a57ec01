"""What the user chose to do about values that a file hides or lacks, and what one call of `read` found of them."""

import warnings
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from zonoform.errors import GuaranteeWarning, InputError

ValidRange = Literal["apply", "ignore"]


class Hidden(NamedTuple):
    """The values of one array that its `limits` make missing."""

    title: str
    limits: str
    hidden: int
    total: int


@dataclass(frozen=True)
class Policy:
    fill_absent: bool = False
    valid_range: ValidRange | None = None
    found: list[Hidden] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.valid_range not in (None, "apply", "ignore"):
            raise InputError(
                f"The valid range cannot be treated as {self.valid_range!r}.",
                'Pass valid_range="apply" or "ignore".',
                shell="Pass --valid-range apply or ignore.",
            )

    def warn_of_hidden(self) -> None:
        """Warn once for each range, however many files of a pattern have it."""
        for limits in dict.fromkeys(each.limits for each in self.found):
            arrays = list({each.title: each for each in self.found if each.limits == limits}.values())
            more = f" and {len(arrays) - 1:,} more" if arrays[1:] else ""
            hidden, total = sum(each.hidden for each in arrays), sum(each.total for each in arrays)
            warning = GuaranteeWarning(
                f"The {limits} makes {hidden:,} of the {total:,} values of {arrays[0].title}{more} missing. "
                "No bound or coverage speaks of them.",
                'If they are real, pass valid_range="ignore".',
                shell="If they are real, pass --valid-range ignore.",
            )
            warnings.warn(warning, stacklevel=3)
