"""Sums and products of matrices, done on their entries."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from invjax._core.checks import is_traced, number_dtype
from invjax._core.memory import check_fits
from invjax.operators._kernels import csr
from invjax.operators._kernels.csr import Csr, Entries


def index_arrays(*indices: Any) -> tuple[Any, list]:
    """The array module for these indices (NumPy unless one is traced), and them in one dtype."""
    module, dtype = (jnp, jnp.int32) if is_traced(indices) else (np, np.int64)
    return module, [module.asarray(index, dtype) for index in indices]


def join(parts: Sequence[Entries]) -> Entries:
    """The sum of matrices of one shape."""
    xp, indices = index_arrays(*(part.rows for part in parts), *(part.columns for part in parts))
    dtype = number_dtype(*(part.values for part in parts))
    return Entries(
        xp.concatenate(indices[: len(parts)]),
        xp.concatenate(indices[len(parts) :]),
        jnp.concatenate([part.values.astype(dtype) for part in parts]),
    )


def multiply(left: Csr, right: Csr) -> Csr:
    """The matrix product, differentiable in the values of both."""
    dtype = number_dtype(left.values, right.values)
    left, right = (part.with_values(part.values.astype(dtype)) for part in (left, right))
    if not is_traced(left, right):
        matrix = (_on_host(left) @ _on_host(right)).tocsr()
        return csr.from_arrays(matrix.data, matrix.indices, matrix.indptr, right.columns)
    # Each entry of one factor meets at most a full row of the other: pad the rows to that width.
    rows, middle, values = left.entries()
    check_fits(
        48 * values.size * right.width,
        "Forming the product of two traced matrices",
        "Call to_sparse() on the product outside jit and grad, and pass the result in.",
    )
    xp, (rows, middle, indptr, indices) = index_arrays(rows, middle, right.indptr, right.indices)
    slots = indptr[middle][:, None] + xp.arange(right.width, dtype=indptr.dtype)[None, :]
    inside = slots < indptr[middle + 1][:, None]
    slots = xp.where(inside, slots, 0)
    terms = jnp.where(inside, values[:, None] * right.values[slots], 0)
    entries = Entries(xp.repeat(rows, right.width), indices[slots].ravel(), terms.ravel())
    matrix = csr.from_entries(entries, (left.rows, right.columns))
    width = min(matrix.width, left.width * right.width)
    return Csr(matrix.values, matrix.indices, matrix.indptr, matrix.columns, width)


def _on_host(matrix: Csr) -> "scipy.sparse.csr_array":
    rows, columns, values = matrix.entries()
    shape = (matrix.rows, matrix.columns)
    return scipy.sparse.csr_array((np.asarray(values), (rows, columns)), shape=shape)
