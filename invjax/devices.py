"""More than one device, on JAX's own sharding: spread a batch, or the rows of a matrix."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy
from jax.sharding import Mesh
from jaxtyping import PyTree

from invjax._core import checks
from invjax._core.batching import BATCH_AXIS, batch_mesh, chunked_map
from invjax._core.checks import Shape
from invjax.operators import (
    ROW_AXIS,
    Operator,
    Projection,
    Sparse,
    ViewSharded,
    as_real_operator,
    from_blocks,
)

__all__ = ["batch_map", "shard_rows", "spread"]


def spread(devices: Sequence[Any] | None = None) -> AbstractContextManager:
    """A context in which batches are shared among `devices`, by default all of them.

    That is the items of `batch_map`, the curves of `kinetics.fit`, the probes of an error map or a
    trace, and the draws of a Monte Carlo check. Everything else is copied to each device.

    Args:
        devices: a list of JAX devices. The default is all of them.

    Returns:
        A context manager. A function that was jitted outside it is compiled again inside it.
    """
    return batch_mesh(_mesh(devices, BATCH_AXIS))


def batch_map(function: Callable[[Any], Any], items: PyTree, *, chunk: int = 8) -> PyTree:
    """`jax.vmap(function)(items)`, with at most `chunk` items in flight on a device.

    Memory is bounded whatever the number of items, and a solver's loop runs only as long as its own
    chunk needs. Inside `spread` the items are shared among the devices. It is differentiable.

    Args:
        function: of one item.
        items: a pytree of arrays that share their leading length.
        chunk: the most items to hold at once on each device.

    Returns:
        The results, stacked along a new leading axis.

    Raises:
        ValueError: if the arrays are empty or differ in length.
    """
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(items)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"items must be arrays of one length above 0, not {sorted(lengths)}.")
    chunk = checks.as_count(chunk, "chunk")
    # Tracing first makes the matrices that `function` closes over arguments, not constants.
    mapped = eqx.filter_closure_convert(lambda items: chunked_map(function, items, chunk), items)
    return eqx.filter_jit(mapped)(items)


def shard_rows(
    A: Any, *, out_shape: int | Shape | None = None, devices: Sequence[Any] | None = None
) -> Operator:
    """A with an equal share of its rows on each of `devices`, by default all of them.

    It serves every method that only applies A: SIRT, Landweber, MLEM, CGLS, `regularize` and
    `Estimator`.

    Args:
        A: a matrix, an operator with entries, or a projector with `model="linear"`, which is
            shared out by whole views. If no process can hold all of a matrix, a function
            that takes a `slice` of the rows and returns that block. Each process calls it only
            for its own devices.
        out_shape: the shape of the data. It is required with a function.
        devices: a list of JAX devices. The default is all of them.

    Returns:
        An `Operator` without entries, whose products run on all the devices.
    """
    if isinstance(A, Projection):
        if out_shape is not None and checks.as_shape(out_shape, "out_shape") != A.out_shape:
            raise ValueError(f"out_shape is {out_shape}, but this projector gives {A.out_shape}.")
        return ViewSharded(A, _mesh(devices, ROW_AXIS))
    if not callable(A) or hasattr(A, "matvec"):
        whole = A if isinstance(A, Operator) or checks.is_scipy_sparse(A) else as_real_operator(A)
        A, shape = _slicer(whole)
        out_shape = shape if out_shape is None else out_shape
        if np.prod(out_shape) != np.prod(shape):
            raise ValueError(f"out_shape is {out_shape}, but A has {np.prod(shape)} rows.")
    if out_shape is None:
        raise ValueError("out_shape is required when A is a function of a slice of rows.")

    def block_of(rows: slice) -> Sparse:
        block = as_real_operator(A(rows)).to_sparse()
        if block.out_size != rows.stop - rows.start:
            raise ValueError(f"A gave {block.out_size} rows for rows {rows.start} to {rows.stop}.")
        return block

    return from_blocks(_mesh(devices, ROW_AXIS), block_of, checks.as_shape(out_shape, "out_shape"))


def _slicer(whole: Any) -> tuple[Callable[[slice], Any], Shape]:
    """A function that cuts blocks on the host, and the shape of the data."""
    if not isinstance(whole, Operator):
        return scipy.sparse.csr_array(whole).__getitem__, whole.shape[:1]
    matrix = whole.to_scipy()

    def block_of(rows: slice) -> Sparse:
        stored = as_real_operator(matrix[rows]).to_sparse()
        return Sparse(stored.matrix, whole.in_shape, stored.out_shape, whole.dtype is None)

    return block_of, whole.out_shape


def _mesh(devices: Sequence[Any] | None, axis: str) -> Mesh:
    devices = jax.devices() if devices is None else list(devices)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError("devices must be a list of JAX devices, such as jax.devices().")
    return Mesh(np.array(devices), (axis,))
