"""Work on the host, on sparsity patterns: orderings, the layout of a band, and null spaces."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Array, Int

from invjax._core import checks
from invjax.operators import (
    Convolution,
    Dense,
    Kronecker,
    NoEntriesError,
    Operator,
    Sparse,
    null_space,
)

_WIDEST_SCALAR_BAND = 12


class Layout(eqx.Module):
    """Where the entries of a symmetric matrix go in the panels of `_numerics.banded`.

    No row has two entries in columns of one colour, so one product for each colour reveals them
    all. `sources` indexes those products, flattened, and `slots` a flattened panel. Indices out of
    range are padding.
    """

    order: Int[Array, " n"] | None  # the unknown at each place; None if they keep their places
    colour: Int[Array, " n"]
    sources: Int[Array, "panels entries"]
    slots: Int[Array, "panels entries"] | None  # None if a panel lists all of its entries
    colours: int = eqx.field(static=True)
    bandwidth: int = eqx.field(static=True)
    width: int = eqx.field(static=True)


def gram_work(operator: Operator) -> float:
    """About how many products it takes to form J'J."""
    return operator.out_size * _row_length(operator) ** 2


def _row_length(operator: Operator) -> float:
    if isinstance(operator, Convolution):
        return operator.kernel.size
    if isinstance(operator, Sparse):
        return operator.matrix.values.size / operator.out_size
    if isinstance(operator, Dense):
        if checks.is_traced(operator):
            return operator.in_size
        return float(np.count_nonzero(np.asarray(operator.matrix))) / operator.out_size
    lengths = [_row_length(part) for part in operator._parts()[0] if isinstance(part, Operator)]
    return math.prod(lengths) if isinstance(operator, Kronecker) else max(lengths, default=1)


def _on_host(operator: Operator) -> "scipy.sparse.csr_array | None":
    try:
        with jax.ensure_compile_time_eval():
            return None if checks.is_traced(operator) else operator.to_scipy()
    except NoEntriesError:
        return None


def _pattern_of(operator: Operator) -> "scipy.sparse.csr_array | None":
    """Where the operator may be non-zero. None if its indices cannot be seen."""
    rng = np.random.default_rng(0)

    def stand_in(leaf: Any) -> Any:
        if checks.is_traced(leaf) and eqx.is_inexact_array(leaf):
            return np.asarray(rng.uniform(1, 2, leaf.shape), leaf.dtype)
        return leaf

    if (matrix := _on_host(jax.tree.map(stand_in, operator))) is not None:
        matrix.data = np.ones(matrix.nnz, bool)
    return matrix


def gram_pattern(operators: list[Operator]) -> "scipy.sparse.csr_array | None":
    """Where the sum of the J'J may be non-zero. None if the indices cannot be seen."""
    pattern = scipy.sparse.eye_array(operators[0].in_size, dtype=bool, format="csr")
    for operator in operators:
        if (matrix := _pattern_of(operator)) is None:
            return None
        pattern = pattern + matrix.T.tocsr() @ matrix
    return pattern


def lay_out_rows(penalty: Operator, layout: Layout) -> np.ndarray | None:
    """Where the rows of `banded.add_rows` come from, among the penalty's products with each colour.

    Indices out of range are padding. The answer is None if the rows do not suit that function.
    """
    if layout.width > 1 or (matrix := _pattern_of(penalty)) is None or not matrix.nnz:
        return None
    (count, n), (rows, columns) = matrix.shape, matrix.tocoo().coords
    place = columns if layout.order is None else np.argsort(np.asarray(layout.order))[columns]
    start = np.full(count, n)
    np.minimum.at(start, rows, place)
    # Number the rows that start in the same column.
    by_start, rank = np.argsort(start, kind="stable"), np.empty(count, int)
    rank[by_start] = np.arange(count) - np.searchsorted(start[by_start], start[by_start])
    if (most := rank[rows].max() + 1) > _WIDEST_SCALAR_BAND:
        return None
    sources = np.full((n, most, layout.bandwidth + 1), layout.colours * count, np.int32)
    colour = np.asarray(layout.colour)[columns]
    sources[start[rows], rank[rows], place - start[rows]] = colour * count + rows
    return sources


def narrow_order(pattern: "scipy.sparse.csr_array") -> tuple[np.ndarray | None, int]:
    """The better of the given order (None) and reverse Cuthill-McKee's, and its half bandwidth."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows, columns = pattern.tocoo().coords
    bandwidth = int(np.max(rows - columns))
    if 2 * bandwidth + 1 > np.diff(pattern.indptr).max():
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        place = np.argsort(order)
        if (reordered := int(np.max(place[rows] - place[columns]))) < bandwidth:
            return order, reordered
    return None, bandwidth


def lay_out(
    pattern: "scipy.sparse.csr_array", order: np.ndarray | None, bandwidth: int, width: int = 0
) -> Layout:
    """In panels of `width` columns, or by default of as many as suit a CPU."""
    n, b = pattern.shape[0], max(bandwidth, 1)
    width = width or (1 if b <= _WIDEST_SCALAR_BAND else 32 if b < 512 else 64)
    rows, columns = pattern.tocoo().coords
    place = np.arange(n, dtype=rows.dtype) if order is None else np.argsort(order)
    colour = _colour(np.flatnonzero(np.bincount(rows - columns + n)), place, b)
    colours = int(colour.max()) + 1

    lower = place[rows] >= place[columns]
    rows, columns = rows[lower], columns[lower]
    source = colour[columns] * n + rows
    panel, column = np.divmod(place[columns], width)
    slot = (place[rows] - panel * width) * width + column
    if width == 1:
        sources, slots = np.full((n, b + 1), colours * n, np.int32), None
        sources[panel, slot] = source
    else:
        by_panel, counts = np.argsort(panel, kind="stable"), np.bincount(panel)
        used = np.arange(counts.max())[None, :] < counts[:, None]
        sources = np.full(used.shape, colours * n, np.int32)
        slots = np.full(used.shape, (width + b) * width, np.int32)
        sources[used], slots[used] = source[by_panel], slot[by_panel]
    arrays: tuple[Any, Any, Any, Any] = order, colour.astype(np.int32), sources, slots
    return Layout(*arrays, colours, b, width)


def _colour(diagonals: np.ndarray, place: np.ndarray, bandwidth: int) -> np.ndarray:
    """Cycle through as few colours as keep the diagonals apart, or else span the band."""
    for count in range(len(diagonals), 2 * bandwidth + 1):
        if np.unique(diagonals % count).size == len(diagonals):
            return np.arange(len(place)) % count
    return place % (2 * bandwidth + 1)


def anchors(penalty: Operator, *, factorize: bool) -> np.ndarray | None:
    """Unknowns whose values determine a null vector of the penalty: one for each dimension.

    They come from the operator's declaration; or from its entries, if it is in echelon form or
    `factorize` allows a sparse factorization. Otherwise the answer is None.
    """
    if (space := null_space(penalty)) is not None:
        return space.anchors()
    known = jax.tree.map(lambda a: checks.known_value(a) if checks.is_traced(a) else a, penalty)
    unseen = len(jax.tree.leaves(known)) < len(jax.tree.leaves(penalty))
    if unseen or gram_work(known) > 2e8 or (matrix := _on_host(known)) is None:
        return None
    matrix.eliminate_zeros()
    matrix.sort_indices()
    leading = matrix.indices[matrix.indptr[:-1][np.diff(matrix.indptr) > 0]]
    counts = np.bincount(leading, minlength=matrix.shape[1])
    if counts.max() <= 1:
        return np.flatnonzero(counts == 0)
    return _vanishing_pivots(matrix) if factorize else None


def _vanishing_pivots(matrix: "scipy.sparse.csr_array") -> np.ndarray:
    """The pivots of J'J + shift I that go to zero with the shift."""
    from scipy.sparse.linalg import norm, splu

    rounding = max(np.finfo(matrix.dtype).eps ** 2 * 100, 1e-14)
    matrix = matrix.astype(np.float64)
    # Neither the length of a row nor that of a column changes which unknowns can be anchors.
    lengths = norm(matrix, axis=0)
    matrix = matrix @ scipy.sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))
    lengths = norm(matrix, axis=1)
    matrix = scipy.sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ matrix
    gram = (matrix.T @ matrix).tocsc()
    shift = rounding * gram.diagonal().max() * scipy.sparse.eye_array(gram.shape[0], format="csc")

    def pivots(shifted: "scipy.sparse.csc_array") -> np.ndarray:
        factors = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return np.abs(factors.U.diagonal())[factors.perm_c]

    return np.flatnonzero(pivots(gram + 10 * shift) > 4 * pivots(gram + shift))
