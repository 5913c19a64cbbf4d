"""Matrices and vectors, from whichever format a file turns out to have."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from invjax._core.checks import warn
from invjax.io._source import (
    FileError,
    PathLike,
    check_claim,
    listed,
    marked_encoding,
    open_binary,
    parsing,
    quoted,
    split_part,
)
from invjax.io.arrays._containers import Stored, in_hdf5_mat, in_mat, in_npy, in_npz
from invjax.io.arrays._market import BANNER, complex_error, read_market
from invjax.io.tables import Table, TextOptions, load_table

_Lister = Callable[[Path], dict[str, Stored]]


def read_matrix(path: PathLike, **options: Unpack[TextOptions]) -> Any:
    """Read a real matrix from Matrix Market, .npy, .npz, MATLAB .mat, a text table or .xlsx.

    Args:
        path: The file. `data.mat:A` or `data.npz:A` picks one of several matrices.
        encoding, decimal: As for `read_table`.

    Returns:
        A float64 NumPy array, or a `scipy.sparse.csr_array` if the file is sparse.

    Raises:
        FileError: If the file is damaged or ambiguous, or the matrix is complex or not finite.
    """
    matrix = _read(path, vector=False, allow_missing=False, options=options)
    if matrix.ndim != 2:
        raise FileError(path, f"holds an array of shape {matrix.shape}, where a matrix is needed.")
    return matrix


def read_vector(
    path: PathLike, *, allow_missing: bool = False, **options: Unpack[TextOptions]
) -> np.ndarray:
    """Read one column or one row, from the formats of `read_matrix`, as a float64 vector.

    Args:
        path: The file. `data.mat:y` picks a variable, and `data.csv:y` a column.
            `data.txt:2` picks the second column, unless one is named 2.
        allow_missing: Return NaN for a missing value, rather than refuse it.
        encoding, decimal: As for `read_table`.

    Returns:
        A float64 NumPy vector.

    Raises:
        FileError: If the file is damaged or ambiguous, or holds more than one column or row.
    """
    array = _read(path, vector=True, allow_missing=allow_missing, options=options)
    if not _is_vector(array.shape):
        raise FileError(
            path,
            f"holds an array of shape {array.shape}, where one column or row is needed. To pick "
            "a column, write FILE:NAME or FILE:NUMBER.",
        )
    return (array if isinstance(array, np.ndarray) else array.toarray()).ravel()


def read_array(
    path: PathLike, *, allow_missing: bool = False, **options: Unpack[TextOptions]
) -> np.ndarray:
    """Read an array with any number of axes, such as a stack of sinograms.

    Args:
        path: A file in one of the formats of `read_matrix`. `scan.npz:counts` picks a variable.
        allow_missing: Return NaN for a missing value, rather than refuse it.
        encoding, decimal: As for `read_table`.

    Returns:
        A dense float64 NumPy array. That of a text file has two axes.

    Raises:
        FileError: If the file is damaged or ambiguous, or the array is complex or not finite.
    """
    array = _read(path, vector=False, allow_missing=allow_missing, options=options)
    if isinstance(array, np.ndarray):
        return array
    check_claim(path, array.shape)
    return array.toarray()


def _is_vector(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) == max(shape, default=1)


def _read(source: PathLike, vector: bool, allow_missing: bool, options: TextOptions) -> Any:
    path, name = split_part(source)
    with parsing(path, "a compressed file"), open_binary(path) as file:
        start = file.read(512)
    encoding = marked_encoding(start) or "utf-8"
    encoding = "utf-8-sig" if encoding == "utf-8" else encoding
    if container := _container(path, start):
        form, lister = container
        with parsing(path, form):
            arrays = lister(path)
            by_number = vector and name is not None and name.isdecimal() and name not in arrays
            stored = _choose(arrays, path, None if by_number else name, vector and not by_number)
            array = _real(stored.load(), path)
        if name is not None and by_number:
            array = array.reshape(array.shape[0] if array.ndim else 1, -1)
            array = array[:, [_numbered(name, array.shape[1], path)]]
    elif start.decode(encoding, "ignore").lstrip().lower().startswith(BANNER):
        if name:
            raise FileError(path, f"holds one unnamed matrix, so remove ':{name}'.")
        array = read_market(path, encoding)
    elif path.suffix.lower() == ".mtx" and start:
        raise FileError(path, "has no '%%MatrixMarket' header. Add it, or rename the file.", 1)
    else:
        column = name if vector and not start.startswith(b"PK") else None
        table = load_table(path if column else source, one_column=vector and not column, **options)
        columns: Sequence[str | int] | None = [column] if column else _numeric(table)
        if column and column.isdecimal() and column not in (table.names or ()):
            columns = [_numbered(column, table.shape[1], path)]
        array = table.numbers(columns, allow_missing=allow_missing)
    _check_values(array, path, allow_missing)
    return array


def _numbered(number: str, count: int, path: Path) -> int:
    """The index of the column with this number."""
    if len(number) > 18 or not 1 <= int(number) <= count:
        raise FileError(path, f"has no column {quoted(number)}. They count from 1 to {count}.")
    return int(number) - 1


def _numeric(table: Table) -> list[int] | None:
    """The columns without those of labels or remarks, or None for all."""
    rows, count = table.shape
    kept = [index for index in range(count) if not table._is_text(index)]
    if rows < 2 or len(kept) in (0, count):
        return None
    warn(f"{table.path}: {count - len(kept)} of its {count} columns hold text, and were left out.")
    return kept


def _container(path: Path, start: bytes) -> tuple[str, _Lister] | None:
    suffix = path.suffix.lower()
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return "a .npy file", in_npy
    if suffix == ".npz":
        return "a .npz file", in_npz
    if start.startswith(b"MATLAB 7.3"):
        return "a MATLAB 7.3 file", in_hdf5_mat
    if start.startswith(b"MATLAB 5.0") or (suffix == ".mat" and b"\0" in start):
        return "a MATLAB file", in_mat
    if start.startswith(b"# Created by Octave"):
        raise FileError(path, "is in Octave's text format. Save it with 'save -v7'.")
    return None


def _choose(arrays: dict[str, Stored], path: Path, name: str | None, vector: bool) -> Stored:
    if name is not None:
        if name not in arrays:
            raise FileError(path, f"has no array {quoted(name)}. It has {listed([*arrays])}.")
        return arrays[name]
    fitting = [
        key
        for key, (shape, _) in arrays.items()
        if math.prod(shape) > 1 and _is_vector(shape) == vector
    ]
    if len(candidates := fitting or [*arrays]) == 1:
        return arrays[candidates[0]]
    if not candidates:
        raise FileError(path, "holds no numeric array. Save one outside any struct or cell.")
    raise FileError(path, f"holds {listed(candidates)}. Name one, as in {path}:{candidates[0]}")


def _real(array: Any, path: Path) -> Any:
    import scipy.sparse

    if array.dtype.kind == "c":
        raise complex_error(path)
    if array.dtype.kind not in "biuf":
        raise FileError(path, f"holds {array.dtype}, not numbers. Save a numeric array.")
    if not scipy.sparse.issparse(array):
        return np.asarray(array, np.float64)
    if hasattr(array, "check_format"):  # converting would trust the file's indices
        array.check_format(full_check=True)
    return scipy.sparse.csr_array(array, dtype=np.float64)


def _check_values(array: Any, path: Path, allow_missing: bool) -> None:
    if 0 in array.shape:
        raise FileError(path, f"holds an empty array, of shape {array.shape}.")
    dense = isinstance(array, np.ndarray)
    values = array if dense else array.data
    bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if bad.any():
        at = np.argmax(bad)
        place = (
            np.unravel_index(at, array.shape) if dense else [i[at] for i in array.tocoo().coords]
        )
        where = ", ".join(str(index + 1) for index in place)
        cause = f"entry ({where}), counting from 1, is {values.flat[at]}."
        raise FileError(path, f"{cause} Every entry must be finite.")
