"""PyTorch's .pt, restricted to tensors, and safetensors."""

import pickle
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.io.formats.base import Loaded, Reader, StoredArray
from zonoform.io.formats.limits import check_claim, check_memory
from zonoform.io.formats.npy import verify_checksum


class Torch(Loaded):
    def load(self, name: str | None) -> dict[str, Array]:
        try:
            import torch
        except ImportError:
            raise InputError(f"Reading {self.path} needs PyTorch. Run: pip install 'zonoform[torch]'") from None
        if torch.__version__ < "2.6":
            raise InputError(f"PyTorch {torch.__version__} can run code from {self.path}. Upgrade it to 2.6 or later.")
        self._verify_archive()
        try:
            with open(self.path, "rb") as file:
                content = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            culprit = re.search(r"GLOBAL ([\w.]+)", str(error))
            raise InputError(
                f"{self.path} holds {culprit[1] if culprit else 'something other than tensors'}, and nothing is "
                "unpickled. Save only tensors, alone or in dicts and lists, or use .npz or safetensors."
            ) from None
        return dict(self._tensors(torch, "", content, set()))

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

    def _tensors(self, torch: Any, name: str, content: Any, seen: set[int]) -> Iterator[tuple[str, Array]]:
        if isinstance(content, torch.Tensor):
            check_claim(self.title(name), tuple(content.shape), content.element_size(), self.path.stat().st_size)
            tensor = content.detach().dequantize() if content.is_quantized else content.detach().to_dense()
            if tensor.is_floating_point() and tensor.element_size() < 4:
                tensor = tensor.float()
            yield name, tensor.numpy(force=True)
        elif isinstance(content, Mapping | list | tuple) and id(content) not in seen:
            seen.add(id(content))  # A list may hold itself.
            for key, inner in content.items() if isinstance(content, Mapping) else enumerate(content):
                yield from self._tensors(torch, f"{name}/{key}" if name else str(key), inner, seen)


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
