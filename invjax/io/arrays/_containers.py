"""NumPy's and MATLAB's files: the arrays that each holds, listed before any is loaded."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from invjax._core.optional import optional
from invjax.io._source import FileError, check_claim
from invjax.io.arrays._market import complex_error

_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


class Stored(NamedTuple):
    """An array that is still in its file."""

    shape: tuple[int, ...]
    load: Callable[[], Any]


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _check_npy(path: Path, shape: tuple[int, ...], dtype: np.dtype, size: int) -> None:
    if dtype.hasobject:
        cause = "holds pickled Python objects, which are never loaded."
        raise FileError(path, f"{cause} Save a numeric array, or use scipy.sparse.save_npz.")
    if math.prod(shape) * dtype.itemsize > size:
        cause = f"its header claims shape {shape}, but it holds only {size:,} bytes."
        raise FileError(path, f"{cause} Check that it is whole.")
    check_claim(path, (), math.prod(shape) * dtype.itemsize // 24)


def in_npy(path: Path) -> dict[str, Stored]:
    """The one array of a .npy file."""
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    _check_npy(path, shape, dtype, path.stat().st_size)
    check_claim(path, shape)
    return {path.stem: Stored(shape, partial(np.load, path, allow_pickle=False))}


def in_npz(path: Path) -> dict[str, Stored]:
    """The arrays of a .npz file, or the one matrix that `scipy.sparse.save_npz` wrote."""
    import scipy.sparse

    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                headers[member.filename.removesuffix(".npy")] = *_npy_header(file), member.file_size

    def load(name: str) -> np.ndarray:
        _check_npy(path, *headers[name])
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    if not {"format", "shape", "data"} <= headers.keys():
        return {name: Stored(header[0], partial(load, name)) for name, header in headers.items()}
    for header in headers.values():
        _check_npy(path, *header)
    shape = tuple(load("shape").tolist())
    check_claim(path, shape, math.prod(headers["data"][0]))
    return {path.stem: Stored(shape, partial(scipy.sparse.load_npz, path))}


def in_mat(path: Path) -> dict[str, Stored]:
    """The numeric variables of a MATLAB file up to version 7."""
    import scipy.io

    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        # A logical matrix may be sparse, and the listing does not say.
        check_claim(path, shape, 0 if kind in ("sparse", "logical") else None)
        return scipy.io.loadmat(path, appendmat=False, variable_names=[name], spmatrix=False)[name]

    return {
        name: Stored(shape, partial(load, name, shape, kind))
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
        if kind.startswith(_MATLAB_NUMBERS) and not name.startswith("__")
    }


def in_hdf5_mat(path: Path) -> dict[str, Stored]:
    """The numeric variables of a MATLAB 7.3 file, which is HDF5 with the axes reversed."""
    import scipy.sparse

    h5py = optional("h5py", "Reading MATLAB 7.3 files")

    def read(dataset: Any) -> np.ndarray:
        if dataset.dtype.names:
            raise complex_error(path)
        check_claim(path, (), dataset.size // 3)
        return dataset[()]

    def load(name: str, shape: tuple[int, ...]) -> Any:
        with h5py.File(path) as file:
            if isinstance(item := file[name], h5py.Dataset):
                check_claim(path, shape)
                return read(item).T
            check_claim(path, shape, 0)
            if "data" not in item:
                return scipy.sparse.csc_array(shape)
            rows, starts = (read(item[part]).astype(np.int64) for part in ("ir", "jc"))
            return scipy.sparse.csc_array((read(item["data"]), rows, starts), shape)

    shapes = {}
    with h5py.File(path) as file:
        for name, item in file.items():
            kind = np.asarray(item.attrs.get("MATLAB_class", ""), str).item()
            if "MATLAB_sparse" in item.attrs:
                shapes[name] = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            elif kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs:
                shapes[name] = item.shape[::-1]
    return {name: Stored(shape, partial(load, name, shape)) for name, shape in shapes.items()}
