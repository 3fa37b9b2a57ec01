"""Ready-made quantities of interest: functions of a field.

Declare them with `FieldConformalizer(quantities={"mean": mean()})`, or pass them to `interval` or `map` of a
prediction set. They adapt to the field's shape and mask. Where a field has several variables, name one with `variable`.
"""

from zonoform.prediction.quantities import coarsen, differences, integral, mean, probe, section

__all__ = ["coarsen", "differences", "integral", "mean", "probe", "section"]
