"""What scikit-learn asks of an estimator, without depending on it."""

from typing import Any


class Estimator:
    """Lets `check_is_fitted` work on a model that keeps what it has learned in `_predictor`."""

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_predictor", None) is not None

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is installed.
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=True, multi_output=True))
