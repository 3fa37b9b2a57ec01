"""Reading a saved model."""

from zonoform._types import FilePath
from zonoform.errors import InputError
from zonoform.io.model_file import damaged, read_model
from zonoform.models.conformalizer import FieldConformalizer, restored
from zonoform.prediction.predictor import Predictor
from zonoform.shapes.combined.intersection import resolve_method
from zonoform.stored import UnknownTypeError, from_state


def load(path: FilePath) -> FieldConformalizer:
    """Read a saved model. No code in the file is ever run.

    Args:
        path: A file that `save` or `zonoform calibrate` wrote, in this or any earlier release.

    Returns:
        The model, which gives the sets that it gave.
    """
    state = read_model(path)
    try:
        predictor = Predictor.from_state(state)
        method, seed = resolve_method(from_state(state["method"])), int(state["random_state"])
    except UnknownTypeError as error:
        raise InputError(
            f"The model {path} holds a part of the type {error}, which this release does not know. Upgrade zonoform; "
            "for a method of your own, import it first."
        ) from error
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error
    return restored(predictor, method, seed)
