"""A matrix in compressed sparse rows, and how to build one from its entries."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Integer

from invjax._core.checks import is_traced

MOST_ENTRIES = 2**31 - 1
_ALIGNMENT = 64  # bytes


class Entries(NamedTuple):
    """A matrix as coordinates in any order; repeated ones add up.

    The indices are NumPy arrays whenever they are known, even under `jit`, so that work on the
    pattern stays on the host.

    Attributes:
        rows: for each entry, its index in the operator's flattened output.
        columns: its index in the flattened input.
        values: the entries, which may be traced.
    """

    rows: Any
    columns: Any
    values: Float[Array, " entries"]


class Csr(eqx.Module):
    """No row repeats a column. Entries past `indptr[-1]` are padding and belong to no row."""

    values: Float[Array, " entries"]
    indices: Integer[Array, " entries"]
    indptr: Int[Array, " rows+1"]
    columns: int = eqx.field(static=True)
    width: int = eqx.field(static=True)  # no row is longer

    @property
    def rows(self) -> int:
        return self.indptr.shape[0] - 1

    def with_values(self, values: Float[Array, " entries"]) -> "Csr":
        """The same pattern with other values."""
        return Csr(values, self.indices, self.indptr, self.columns, self.width)

    def entries(self) -> Entries:
        if is_traced(self.indices, self.indptr):
            rows = row_of_each_entry(self.indptr, self.values.size)
            real = rows < self.rows
            columns = self.indices.astype(jnp.int32)
            return Entries(jnp.where(real, rows, 0), columns, jnp.where(real, self.values, 0))
        known = np.repeat(np.arange(self.rows), np.diff(self.indptr))
        values = self.values if known.size == self.values.size else self.values[: known.size]
        return Entries(known, np.asarray(self.indices)[: known.size].astype(np.int64), values)


def row_of_each_entry(indptr: Int[Array, " rows+1"], entries: int) -> Int[Array, " entries"]:
    """Padding gets the row after the last."""
    starts = jnp.zeros(entries, jnp.int32).at[indptr[1:]].add(1, mode="drop")
    return jnp.cumsum(starts, dtype=jnp.int32)


def index_dtype(columns: int) -> type:
    """The kernels are bound by memory traffic, so indices are as narrow as they can be."""
    return np.uint16 if columns <= 2**16 else np.int32


def from_arrays(values: Any, indices: np.ndarray, indptr: np.ndarray, columns: int) -> Csr:
    """From host indices that are known to be in range, with no column twice in a row."""
    _check_size(indices.size, (indptr.size - 1, columns))
    with jax.ensure_compile_time_eval():
        return Csr(
            values if isinstance(values, jax.Array) else _to_device(values, values.dtype),
            _to_device(indices, index_dtype(columns)),
            jax.device_put(indptr.astype(np.int32, copy=False)),
            columns,
            int(np.diff(indptr).max()),
        )


def _to_device(array: np.ndarray, dtype: DTypeLike) -> Array:
    """A copy in aligned memory of NumPy's, which JAX's CPU device adopts as it is.

    NumPy asks Linux for huge pages and XLA does not. The kernels stream from those a sixth faster.
    """
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    size = array.size * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    copy = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype)
    copy[:] = array
    return jax.device_put(copy)


def from_entries(entries: Entries, shape: tuple[int, int]) -> Csr:
    """Sort the entries and add up repeated ones. Values, and indices too, may be traced."""
    _check_size(entries.values.size, shape)
    if is_traced(entries.rows, entries.columns):
        return _from_traced_entries(entries, shape)
    rows, columns = np.asarray(entries.rows, np.int64), np.asarray(entries.columns, np.int64)
    if not is_traced(entries.values):
        matrix = scipy.sparse.csr_array((np.asarray(entries.values), (rows, columns)), shape=shape)
        return from_arrays(matrix.data, matrix.indices, matrix.indptr, shape[1])
    cells, slot = np.unique(rows * shape[1] + columns, return_inverse=True)
    indptr = np.searchsorted(cells, np.arange(shape[0] + 1) * shape[1])
    values = jax.ops.segment_sum(entries.values, slot, cells.size)
    return from_arrays(values, cells % shape[1], indptr, shape[1])


def _from_traced_entries(entries: Entries, shape: tuple[int, int]) -> Csr:
    size = entries.values.size
    rows, columns = (jnp.asarray(index).astype(jnp.int32) for index in entries[:2])
    rows, columns, order = jax.lax.sort((rows, columns, jnp.arange(size)), num_keys=2)
    first = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
    slot = jnp.cumsum(first, dtype=jnp.int32) - 1
    lengths = jnp.zeros(shape[0] + 1, jnp.int32).at[rows + 1].add(first.astype(jnp.int32))
    return Csr(
        jax.ops.segment_sum(entries.values[order], slot, size),
        jnp.zeros(size, jnp.int32).at[slot].set(columns).astype(index_dtype(shape[1])),
        jnp.cumsum(lengths, dtype=jnp.int32),
        shape[1],
        min(shape[1], size),
    )


def _check_size(entries: int, shape: tuple[int, int]) -> None:
    if max(entries, *shape) > MOST_ENTRIES:
        raise ValueError(
            f"A sparse matrix can have at most {MOST_ENTRIES:,} rows, columns and entries, and "
            f"this one is {shape[0]:,} x {shape[1]:,} with {entries:,} entries. Split its rows "
            "and join the parts with operators.stack."
        )
