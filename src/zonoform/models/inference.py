"""Call a trained model on a batch: a PyTorch module in eval mode, on its own device and in its own dtype."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from zonoform.fields.floats import as_floats, float_type, is_instance, to_array
from zonoform.models.loaders import LoaderBatch


def is_module(model: Any) -> bool:
    return is_instance(model, "torch.nn", "Module")


@contextmanager
def inference(model: Any) -> Iterator[Callable[[LoaderBatch], Any]]:
    """A function from a batch to the model's output, valid inside the block."""
    if not is_module(model):
        function = getattr(model, "predict", model)
        yield lambda batch: function(batch.x)
        return
    import torch

    # Frozen and exported modules have their mode built in: they lack the flag, or refuse to change it.
    modes = {module: module.training for module in model.modules() if hasattr(module, "training")}
    try:
        if modes:
            with suppress(NotImplementedError):
                model.eval()
        with torch.no_grad():
            yield _module_call(model)
    finally:
        if modes:
            with suppress(NotImplementedError):
                model.train(modes[model])
        # Parts may have been frozen in eval mode while the rest trains.
        for module, training in modes.items():
            module.training = training


def _module_call(model: Any) -> Callable[[LoaderBatch], Any]:
    import torch

    weights = [*model.parameters(), *model.buffers()]
    real = next((w.dtype.to_real() for w in weights if w.is_floating_point() or w.is_complex()), None)
    takes_integers = any(isinstance(part, torch.nn.Embedding | torch.nn.EmbeddingBag) for part in model.modules())
    try:
        named = set(inspect.signature(model.forward).parameters)
    except ValueError:
        # TorchScript keeps no Python signature.
        named = set()

    def convert(data: Any, keep_integers: bool) -> Any:
        if isinstance(data, Mapping):
            return {key: convert(value, keep_integers) for key, value in data.items()}
        if not isinstance(data, torch.Tensor):
            array = to_array(data, "X")
            is_plain_integer = type(array) is np.ndarray and array.dtype.kind in "iu"
            dtype = np.dtype(np.int64) if is_plain_integer else float_type(array.dtype, "X")
            data = torch.from_numpy(np.array(as_floats(array, dtype, "X"), order="C"))
        if data.is_complex():
            dtype = data.dtype if real is None else torch.promote_types(real, torch.complex64)
        elif data.is_floating_point():
            dtype = real or data.dtype
        else:
            dtype = data.dtype if keep_integers else real or torch.get_default_dtype()
        return data.to(device=weights[0].device if weights else None, dtype=dtype)

    def call(batch: LoaderBatch) -> Any:
        # neuraloperator's loaders hand meshes and query points to the model by name.
        extras = {key: value for key, value in batch.extras.items() if key in named}
        extras = {key: convert(v, True) if isinstance(v, torch.Tensor) else v for key, v in extras.items()}
        x = convert(batch.x, takes_integers)
        return model(x=x, **extras) if extras and "x" in named else model(x, **extras)

    return call
