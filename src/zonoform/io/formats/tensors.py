"""PyTorch's .pt, restricted to tensors, and safetensors."""

import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.fields.floats import from_tensor
from zonoform.io.formats.base import Loaded, Reader, StoredArray
from zonoform.io.formats.limits import check_claim, check_memory
from zonoform.io.formats.npy import verify_checksum

# A few bytes of lists that hold each other can stand for any number of items.
_MOST_REPEATS = 10**6


class Torch(Loaded):
    def load(self, name: str | None) -> dict[str, Array | str]:
        try:
            import torch
        except ImportError:
            raise InputError(f"Reading {self.path} needs PyTorch. Run: pip install 'zonoform[torch]'") from None
        if torch.__version__ < "2.6":
            raise InputError(f"PyTorch {torch.__version__} can run code from {self.path}. Upgrade it to 2.10 or later.")
        if torch.__version__ < "2.10":
            warnings.warn(
                f"A crafted file can run code through the loader of PyTorch {torch.__version__} (CVE-2026-24747). "
                "Upgrade it to 2.10 or later, or read only .pt files that you trust.",
                stacklevel=2,
            )
        self._verify_archive()
        try:
            with open(self.path, "rb") as file, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Detected pickle protocol|ComplexHalf|TypedStorage")
                content = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            culprit = re.search(r"GLOBAL ([\w.]+)", str(error))
            if not culprit and (protocol := self._protocol()) != 2:
                raise InputError(
                    f"{self.path} was saved with pickle protocol {protocol}, which PyTorch's safe loader cannot read. "
                    "Save it with the default protocol, or as .npz or safetensors."
                ) from None
            raise InputError(
                f"{self.path} holds {culprit[1] if culprit else 'something other than tensors'}, and nothing is "
                "unpickled. Save only tensors, alone or in dicts and lists, or use .npz or safetensors."
            ) from None
        arrays: dict[str, Array | str] = {}
        converted: dict[int, Array | str] = {}
        most = self.path.stat().st_size + _MOST_REPEATS
        for count, (key, item) in enumerate(_items("", content, ())):
            if count > most:
                raise InputError(f"{self.path} repeats its lists more than {most:,} times. Save one tensor instead.")
            if isinstance(item, torch.Tensor):
                if id(item) not in converted:
                    converted[id(item)] = self._array(key, item)
                twice = f"{self.title(key)} names two tensors. Save them under keys that differ as text."
                arrays[key] = twice if key in arrays else converted[id(item)]
        return arrays

    def _protocol(self) -> int:
        if zipfile.is_zipfile(self.path):
            with zipfile.ZipFile(self.path) as archive:
                name = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
                with archive.open(name) as member:
                    start = member.read(2)
        else:
            with open(self.path, "rb") as file:
                start = file.read(2)
        return start[1] if start[0] == pickle.PROTO[0] else 1

    def _verify_archive(self) -> None:
        if not zipfile.is_zipfile(self.path):
            check_memory(str(self.path), self.path.stat().st_size)
            return
        with zipfile.ZipFile(self.path) as archive:
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise InputError(f"{self.path} is a TorchScript model, not data. Save its predictions as tensors.")
            check_memory(str(self.path), sum(member.file_size for member in archive.infolist()))
            # PyTorch does not compare the checksums, and can be told to write none.
            for member in archive.infolist():
                if member.CRC:
                    verify_checksum(archive, member)

    def _array(self, name: str, tensor: Any) -> Array | str:
        try:
            check_claim(self.title(name), tuple(tensor.shape), tensor.element_size(), self.path.stat().st_size)
            return from_tensor(tensor.detach().dequantize() if tensor.is_quantized else tensor.detach().to_dense())
        except InputError as error:
            return str(error)
        except (RuntimeError, TypeError):
            kind = "nested" if tensor.is_nested else "meta" if tensor.is_meta else tensor.dtype
            return f"{self.title(name)} is a {kind} tensor, which holds no plain array. Save a dense tensor of floats."


def _items(name: str, content: Any, above: tuple[int, ...]) -> Iterator[tuple[str, Any]]:
    """Everything in nested dicts and lists, as often as it occurs. A list that holds itself is entered once."""
    yield name, content
    if isinstance(content, Mapping | list | tuple) and id(content) not in above:
        for key, inner in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _items(f"{name}/{key}" if name else str(key), inner, (*above, id(content)))


_TYPES = {"BOOL": "bool", "BF16": "bfloat16", "C64": "complex64", **{f"F{n}": f"float{n}" for n in (16, 32, 64)}}
_TYPES |= {f"{code}{n}": f"{word}{n}" for code, word in (("I", "int"), ("U", "uint")) for n in (8, 16, 32, 64)}


@contextmanager
def _open_file(path: Path) -> Iterator[Any]:
    import ml_dtypes  # noqa: F401  Importing it teaches NumPy the name "bfloat16".
    from safetensors import safe_open

    with safe_open(path, framework="numpy") as file:
        yield file


@contextmanager
def _open_tensor(path: Path, name: str) -> Iterator[Any]:
    with _open_file(path) as file:
        view = file.get_slice(name)
        yield view if view.get_shape() else file.get_tensor(name)


class Safetensors(Reader):
    @cached_property
    def _file(self) -> Any:
        return self.resources.enter_context(_open_file(self.location))

    def names(self) -> list[str]:
        return list(self._file.keys())

    def find(self, name: str) -> StoredArray | None:
        if name not in self.names():
            return None
        view = self._file.get_slice(name)
        dtype = np.dtype(_TYPES.get(view.get_dtype(), "V1"))
        return StoredArray(name, tuple(view.get_shape()), dtype, partial(_open_tensor, self.location, name))
