"""Plain HDF5, through h5py. Dimension scales and labels name the axes when every axis has one."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import h5py

from zonoform.errors import InputError
from zonoform.fields.attributes import hdf5_attributes
from zonoform.fields.gaps import hdf5_gaps
from zonoform.io.formats.base import Reader, StoredArray
from zonoform.io.formats.limits import GET_FILTER, check_claim

_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}
# How NFS, Lustre and others say that they have no locks. 524 is the kernel's own "not supported".
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524}


@cache
def _register_filters() -> None:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  Importing it hands its filters to h5py.


def open_file(path: Path) -> Any:
    _register_filters()
    try:
        return h5py.File(path, "r")
    except OSError as error:
        # HDF5 also refuses to open a file with locks that this process has open without them.
        if error.errno not in _NO_LOCKS and "file locking flag values" not in str(error):
            raise
    return h5py.File(path, "r", locking=False)


@contextmanager
def open_dataset(path: Path, name: str) -> Iterator[Any]:
    with open_file(path) as file:
        yield file[name]


class Hdf5(Reader):
    @cached_property
    def file(self) -> Any:
        return self.resources.enter_context(open_file(self.location))

    def names(self) -> list[str]:
        # h5py's own visit gives an object only once, which would drop a sample that is a link to another.
        def walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[str]:
            for key in group:
                item = group.get(key)
                if not isinstance(item, h5py.Group):
                    yield from [] if isinstance(item, h5py.Datatype) else [prefix + key]
                elif item.id not in above and not key.startswith("#"):
                    yield from walk(item, f"{prefix}{key}/", (*above, item.id))

        return list(walk(self.file, "", (self.file["/"].id,)))

    def find(self, name: str) -> StoredArray | None:
        dataset = self.file.get(name) if name else None
        if dataset is None and name and name in self.file:
            link = self.file.get(name, getlink=True)
            target = ":".join(filter(None, (getattr(link, "filename", ""), getattr(link, "path", ""))))
            problem = f"{self.title(name)} is a link to {target or 'something'}, which is not there."
            return StoredArray.unreadable(name, f"{problem} Put it where the link expects it.")
        if not isinstance(dataset, h5py.Dataset):
            return None
        try:
            attrs = hdf5_attributes(dataset)
        except (TypeError, ValueError) as error:
            problem = f"{self.title(name)} is of an HDF5 type that h5py cannot read ({error})."
            return StoredArray.unreadable(name, f"{problem} Save it as ordinary floats.")
        if dataset.shape is None or str(attrs.get("NAME")).startswith("This is a netCDF dimension but not"):
            return None
        # An element type such as "3 floats" adds axes when it is read.
        shape = dataset.shape + dataset.dtype.shape
        return StoredArray(
            name,
            shape,
            dataset.dtype.base,
            partial(open_dataset, self.location, name),
            dims=None if dataset.dtype.shape else _dims(dataset),
            attrs={key: value for key, value in attrs.items() if key not in _BOOKKEEPING and "Netcdf4" not in key},
            chunks=dataset.chunks and dataset.chunks + dataset.dtype.shape,
            whole=bool(dataset.dtype.shape),
            verify=partial(self._verify, name, attrs),
            limited=self.limited,
        )

    def _verify(self, name: str, attrs: dict[str, Any]) -> None:
        dataset = self.file[name]
        if dataset.external:
            raise InputError(f"{self.title(name)} keeps its numbers in raw files outside. Bring them in with h5repack.")
        if not dataset.is_virtual:
            size = Path(dataset.file.filename).stat().st_size
            check_claim(self.title(name), dataset.shape, dataset.dtype.itemsize, size)
        if codec := missing_filter(dataset):
            raise InputError(
                f"{self.title(name)} is compressed with the HDF5 filter {codec}, which is not installed. {GET_FILTER}"
            )
        self.accept_gaps(name, hdf5_gaps(dataset), attrs)


def missing_filter(dataset: Any) -> str | None:
    """The number and name of a filter that reading `dataset` needs and h5py lacks."""
    pipeline = dataset.id.get_create_plist()
    for code, _, _, label in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"{code} {label.decode(errors='replace')}".strip()
    return None


def _dims(dataset: Any) -> tuple[str, ...] | None:
    if dataset.ndim == 1 and dataset.is_scale:
        return (dataset.name.rpartition("/")[2],)
    if "DIMENSION_LIST" not in dataset.attrs and "DIMENSION_LABELS" not in dataset.attrs:
        return None
    try:
        names = tuple(axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in dataset.dims)
    except (RuntimeError, KeyError, AttributeError, OSError):
        return None  # A dataset that was copied from another file refers to scales that stayed there.
    return names if all(names) else None
