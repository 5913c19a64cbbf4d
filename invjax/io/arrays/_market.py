"""The Matrix Market format (Boisvert, Pozo and Remington, NISTIR 5935, 1996).

`scipy.io.mmread` reads `1,5` as 1 and `1.5D+02` as 1.5, fills a cut-off symmetric array with zeros,
and crashes on a last line that ends in a space. So it is shown only lines that have been checked to
be plain, under a header of our own. Any other file is read more slowly, and its faults are named.
"""

import io
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from invjax.io._source import FileError, check_claim, open_binary, parsing, quoted
from invjax.io.arrays._plain import is_plain

BANNER = "%%matrixmarket"
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_MIRROR_SIGN = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BLOCK = 2**19  # bytes: what is checked at once stays in the cache


def read_market(path: Path, encoding: str) -> Any:
    """A dense array for the array format, and a sparse one for the coordinate format."""
    with parsing(path, "Matrix Market"):
        with _open(path, encoding) as file:
            layout, field, sign = _banner(file, path)
        line, sizes = next(_content(path, encoding), (1, []))
        if len(sizes) != (3 if layout == "coordinate" else 2) or not "".join(sizes).isdecimal():
            wanted = "rows, columns and entries" if layout == "coordinate" else "rows and columns"
            raise FileError(path, f"must give the numbers of {wanted}.", line)
        m, n, *stated = map(int, sizes)
        check_claim(path, (m, n), *stated)
        if sign and m != n:
            raise FileError(path, f"a matrix with a symmetry must be square, not {m} x {n}.", line)
        count = stated[0] if stated else n * (n + sign) // 2 if sign else m * n
        width = 1 if layout == "array" else 2 if field == "pattern" else 3
        if (stored := _read_plain(path, line, width, (m, n), count)) is None:
            entries = _entries(path, encoding, line, width)
            if len(entries) != count:
                cause = f"promises {count:,} entries, but {len(entries):,} follow."
                raise FileError(path, f"{cause} Check that the file is whole.", line)
            stored = entries if layout == "array" else _coordinates(entries, (m, n), path)
        if layout == "array":
            return _dense(stored[:, 0], m, n, sign)
        return _sparse(stored, sign, path)


def _open(path: Path, encoding: str) -> io.TextIOWrapper:
    return io.TextIOWrapper(open_binary(path), encoding, errors="replace")  # type: ignore[arg-type]


def _banner(file: io.TextIOWrapper, path: Path) -> tuple[str, str, int]:
    line, words = next((n, text.lower().split()) for n, text in enumerate(file, 1) if text.strip())
    kind, layout, field, symmetry = (*words[1:], "", "", "", "")[:4]
    if field == "complex":
        raise complex_error(path)
    known = layout == "coordinate" or (layout == "array" and field != "pattern")
    if not (kind == "matrix" and known and field in _FIELDS and symmetry in _MIRROR_SIGN):
        example = "%%MatrixMarket matrix coordinate real general"
        raise FileError(path, f"the header is not valid. It should be like '{example}'.", line)
    return layout, field, _MIRROR_SIGN[symmetry]


def complex_error(path: Path) -> FileError:
    """The refusal of complex numbers."""
    remedy = "Load it with NumPy or SciPy, and pass the array to the solver in Python."
    return FileError(path, f"is complex, and only real files are read. {remedy}")


def _content(path: Path, encoding: str) -> Iterator[tuple[int, list[str]]]:
    """The words of each line that is neither empty nor a comment."""
    with _open(path, encoding) as file:
        for line, text in enumerate(file, 1):
            if words := text.partition("%")[0].replace("\x1a", "").split():
                yield line, words


def _read_plain(path: Path, size_line: int, width: int, shape: tuple[int, int], count: int) -> Any:
    """The stored entries by SciPy's parser, as a column or a COO array. None if it may misread."""
    import scipy.io

    if width == 1:
        header = f"array real general\n{count} 1"
    else:
        field = "real" if width == 3 else "pattern"
        header = f"coordinate {field} general\n{shape[0]} {shape[1]} {count}"
    plain = True

    def checked(file: io.BufferedIOBase) -> Iterator[bytes]:
        nonlocal plain
        yield f"%%MatrixMarket matrix {header}\n".encode()
        while block := file.read(_BLOCK) + file.readline():
            if not (block.endswith(b"\n") and file.peek(1)):  # type: ignore[attr-defined]
                block = block.rstrip() + b"\n"
            if not (plain := is_plain(block, 0 if width == 1 else 2, has_value=width != 2)):
                return
            yield block

    with open_binary(path) as file:
        above = b"".join(itertools.islice(file, size_line))
        # A lone CR ends a line too, and then these were not the lines of the header.
        if not count or len(above.splitlines()) != size_line:
            return None
        # SciPy asks for a kilobyte at a time, and takes more, as its own wrapper of text gives.
        blocks = checked(file)
        stream = SimpleNamespace(read=lambda _size: next(blocks, b""))
        try:
            stored = scipy.io.mmread(stream, spmatrix=False)
        except (ValueError, OverflowError):
            return None
    return stored if plain else None


def _entries(path: Path, encoding: str, size_line: int, width: int) -> np.ndarray:
    try:
        with _open(path, encoding) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about a file with no entries
            entries = np.loadtxt(file, comments="%", skiprows=size_line, ndmin=2)
        if entries.shape[1] == width and np.isfinite(entries[:, :-1]).all():
            return entries
    except ValueError:
        pass
    # The slow way reads Fortran's exponents, and can name the line at fault.
    rows = []
    for line, words in _content(path, encoding):
        if line > size_line:
            try:
                rows.append([float(word.lower().replace("d", "e")) for word in words])
            except ValueError:
                words = [*words, *[""] * width]
            if len(words) != width:
                cause = f"{quoted(' '.join(words).strip())} is not {width} plain number(s)."
                raise FileError(path, f"{cause} Write decimal points, and one entry a line.", line)
    return np.array(rows).reshape(-1, width)


def _dense(values: np.ndarray, m: int, n: int, sign: int) -> np.ndarray:
    if not sign:
        return values.reshape(n, m).T
    # The lower triangle by columns is the upper triangle by rows, transposed.
    columns, rows = np.triu_indices(n, k=int(sign < 0))
    matrix = np.zeros((n, n))
    matrix[columns, rows] = sign * values
    matrix[rows, columns] = values
    return matrix


def _coordinates(entries: np.ndarray, shape: tuple[int, int], path: Path) -> Any:
    import scipy.sparse

    places = entries[:, :2]
    inside = ((places >= 1) & (places <= np.array([shape])) & (places == places.round())).all(1)
    if not inside.all():
        at = int(np.argmin(inside))
        cause = "entry {} is at ({:g}, {:g}), outside the {} x {} matrix. Indices start at 1."
        raise FileError(path, cause.format(at + 1, *places[at], *shape))
    values = entries[:, 2] if entries.shape[1] == 3 else np.ones(len(entries))
    return scipy.sparse.coo_array((values, tuple(places.T.astype(np.int64) - 1)), shape)


def _by_rows(stored: Any) -> Any:
    """As CSR, with each row in order and repeated entries summed."""
    if any((index[:-1] <= index[1:]).all() for index in stored.coords):
        return stored.tocsr()
    # For shuffled entries, going by way of columns takes two thirds of the time of a sort.
    stored.has_canonical_format = True  # so that nothing is sorted or summed on the way
    matrix = stored.tocsc().tocsr()
    matrix.has_canonical_format = False
    matrix.sum_duplicates()
    return matrix


def _sparse(stored: Any, sign: int, path: Path) -> Any:
    import scipy.sparse

    matrix = _by_rows(stored)
    if not sign:
        return matrix
    mirror = (matrix - scipy.sparse.diags_array(matrix.diagonal())).T
    if matrix.astype(bool).multiply(mirror.astype(bool)).count_nonzero():
        cause = "declares a symmetry but holds entries on both sides of the diagonal."
        raise FileError(path, f"{cause} Keep the lower triangle, or declare it general.")
    return matrix + sign * mirror
