import h5py
import numpy as np
import pytest


def _matlab73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _save(folder, kind, values):
    """Write `values` under the name `u` with the format's own library, and return what `read` takes."""
    path = folder / f"data.{kind.partition('-')[0]}"
    if kind.startswith("npy"):
        swapped = values.astype(values.dtype.newbyteorder(">"))
        np.save(path, {"npy": values, "npy-fortran": np.asfortranarray(values), "npy-big-endian": swapped}[kind])
        return str(path)
    if kind.startswith("npz"):
        (np.savez if kind == "npz" else np.savez_compressed)(path, other=np.arange(3), u=values)
    elif kind.startswith("h5"):
        with h5py.File(path, "w") as file:
            chunked = {"chunks": (2,) * values.ndim, "compression": "gzip"} if kind == "h5-chunked" else {}
            file.create_dataset("u", data=values, **chunked)
    elif kind.startswith("nc"):
        import netCDF4

        flavour = {"nc": "NETCDF4", "nc-1": "NETCDF3_CLASSIC", "nc-2": "NETCDF3_64BIT", "nc-5": "NETCDF3_64BIT_DATA"}
        with netCDF4.Dataset(path, "w", format=flavour[kind], auto_complex=True) as file:
            dims = [
                file.createDimension(f"d{i}", n if i or kind == "nc-2" else None) for i, n in enumerate(values.shape)
            ]
            file.createVariable("u", values.dtype, dims)[:] = values
    elif kind.startswith("zarr"):
        import zarr

        group = zarr.open_group(path, mode="w", zarr_format=2 if kind == "zarr-2" else 3)
        shards = (4,) * values.ndim if kind == "zarr-sharded" else None
        layout = {"chunks": (2,) * values.ndim, "shards": shards}
        group.create_array("u", shape=values.shape, dtype=values.dtype, **layout)[...] = values
    elif kind == "mat-73":

        def fill(file):
            pairs = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file["u"] = (pairs if np.iscomplexobj(values) else values).T
            file["u"].attrs["MATLAB_class"] = np.bytes_("double")

        _matlab73(path, fill)
    elif kind.startswith("mat"):
        from scipy.io import savemat

        savemat(path, {"note": "text", "u": values}, do_compression=kind == "mat-compressed")
    elif kind == "pt":
        torch = pytest.importorskip("torch")
        torch.save({"u": torch.from_numpy(values), "epoch": 3}, path)
    else:
        from safetensors.numpy import save_file

        save_file({"u": values}, path)
    return f"{path}:u"


_KINDS = (
    "npy npy-fortran npy-big-endian npz npz-compressed h5 h5-chunked nc nc-1 nc-2 nc-5 zarr-2 zarr-3 zarr-sharded "
    "mat mat-compressed mat-73 pt safetensors"
)


@pytest.fixture(params=_KINDS.split())
def kind(request):
    return request.param


@pytest.fixture
def save(tmp_path):
    return lambda kind, values: _save(tmp_path, kind, values)


@pytest.fixture
def matlab73():
    return _matlab73


@pytest.fixture
def field():
    """Seven samples of a field with no symmetry and one masked cell."""
    values = np.random.default_rng(0).normal(size=(7, 3, 5))
    values[:, 1, 3] = np.nan
    return values
