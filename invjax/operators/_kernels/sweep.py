"""The row sweep as a JAX primitive. Leading axes of the vectors are columns of one pass.

For each row a_i of the matrix, in a given order:

    dot_i = a_i . x;    x += (offset_i - gain_i dot_i) a_i

The map (x, offset) -> (x, dot) is linear, and its transpose is the same sweep in reverse order.
With bounds, the entries that a row touches are then clipped. The derivative of that is the linear
sweep with a mask, which zeroes the entries that were clipped.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching
from jaxtyping import Array, Float, Int

from invjax._core.batching import one_by_one
from invjax.operators._kernels.backend import use_native
from invjax.operators._kernels.csr import Csr
from invjax.operators._kernels.primitive import define_batching, make_primitive


class _Operands(NamedTuple):
    values: Any
    indices: Any
    indptr: Any
    order: Any
    mask: Any  # empty, or one byte for each entry
    lower: Any  # both empty, or both of length n
    upper: Any
    gain: Any  # of length m, or shaped like offset
    offset: Any
    x: Any


def sweep(
    matrix: Csr,
    x: Float[Array, " n"],
    gain: Float[Array, " m"],
    offset: Float[Array, " m"],
    *,
    order: Int[Array, " m"],
    bounds: tuple[Float[Array, " n"], Float[Array, " n"]] | None = None,
) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """The new x, and each row's dot product at its visit. `order` is a permutation of the rows."""
    lower, upper = bounds or (jnp.zeros(0, x.dtype),) * 2
    x, dots, _ = sweep_p.bind(
        *(matrix.values.astype(x.dtype), matrix.indices, matrix.indptr, order.astype(jnp.int32)),
        *(jnp.zeros(0, jnp.uint8), lower, upper, gain, offset, x),
        width=matrix.width,
        transposed=False,
        record=False,
        native=use_native(matrix.values.size),
    )
    return x, dots


def _sweep_one(s: _Operands, *, width: int, transposed: bool, record: bool) -> tuple:
    entries, n = s.values.size, s.x.size
    rows = s.order[::-1] if transposed else s.order
    # Rows are padded to one width with distinct indices out of range, which reads and writes skip.
    lane = jnp.arange(width, dtype=jnp.int32)[None, :]
    slots = s.indptr[rows][:, None] + lane
    inside = slots < s.indptr[rows + 1][:, None]
    slots = jnp.where(inside, slots, entries)

    def read(array: Array, where: Array, **hints: Any) -> Array:
        return array.at[where].get(mode="fill", fill_value=0, **hints)

    columns = jnp.where(inside, read(s.indices, slots).astype(jnp.int32), n + lane)
    masks = read(s.mask, slots).astype(s.x.dtype) if s.mask.size else None
    bounds = (read(s.lower, columns), read(s.upper, columns)) if s.lower.size else None

    def visit(x: Array, row: tuple) -> tuple[Array, tuple]:
        a, j, gain, offset, mask, bounds = row
        touched, unclipped = read(x, j, unique_indices=True), None
        if mask is not None and transposed:
            touched *= mask
        dot = jnp.sum(a * touched)
        touched += (offset - gain * dot) * a
        if mask is not None and not transposed:
            touched *= mask
        if bounds is not None:
            below, above = touched < bounds[0], touched > bounds[1]
            touched = jnp.where(below, bounds[0], jnp.where(above, bounds[1], touched))
            unclipped = (~(below | above)).astype(jnp.uint8) if record else None
        return x.at[j].set(touched, mode="drop", unique_indices=True), (dot, unclipped)

    table = (read(s.values, slots), columns, s.gain[rows], s.offset[rows], masks, bounds)
    x, (dots, unclipped) = jax.lax.scan(visit, s.x, table)
    recorded = jnp.zeros(entries if record else 0, jnp.uint8)
    if record:
        recorded = recorded.at[slots].set(unclipped, mode="drop")
    return x, jnp.zeros_like(dots).at[rows].set(dots, unique_indices=True), recorded


def _definition(*operands: Array, **params: Any) -> list:
    s = _Operands(*operands)
    if s.x.ndim == 1:
        return list(_sweep_one(s, **params))
    axes = (*[None] * 7, 0 if s.gain.ndim > 1 else None, 0, 0)
    x, dots, _ = jax.vmap(functools.partial(_definition, **params), axes)(*s)
    return [x, dots, jnp.zeros(0, jnp.uint8)]


def _abstract(*operands: Any, record: bool, **_: Any) -> list:
    s = _Operands(*operands)
    recorded = s.mask.update(shape=s.values.shape if record else (0,))
    return [s.x.update(weak_type=False), s.offset.update(weak_type=False), recorded]


def _kernel(*operands: Array, width: int, transposed: bool, record: bool) -> Any:
    results = _abstract(*map(jax.typeof, operands), record=record)
    shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    return jax.ffi.ffi_call("invjax_sweep", shapes)(*operands, transposed=transposed)


def _is_zero(tangent: Any) -> bool:
    return type(tangent) is ad.Zero


def _jvp(primals: tuple, tangents: tuple, **params: Any) -> tuple[list, list]:
    s, ds = _Operands(*primals), _Operands(*tangents)
    if not all(map(_is_zero, (ds.values, ds.lower, ds.upper))):
        (x, dots, recorded), (dx, ddots, _) = _jvp_of_definition(s, ds, **params)
    elif s.lower.size and s.x.ndim > 1:
        x, dots, recorded, dx, ddots = _jvp_of_each_vector(s, ds, **params)
    else:
        x, dots, recorded, dx, ddots = _jvp_by_sweep(s, ds, **params)
    no_tangent = ad.Zero(jax.typeof(recorded).to_tangent_aval())
    return [x, dots, recorded], [dx, ddots, no_tangent]


def _jvp_by_sweep(s: _Operands, ds: _Operands, **params: Any) -> tuple:
    bounded = s.lower.size > 0
    x, dots, recorded = sweep_p.bind(*s, **params | {"record": bounded})
    offset = ad.instantiate_zeros(ds.offset)
    if not _is_zero(ds.gain):
        offset -= jnp.broadcast_to(ds.gain, dots.shape) * dots
    linear = s._replace(offset=offset, x=ad.instantiate_zeros(ds.x))
    if bounded:
        linear = linear._replace(mask=recorded, lower=s.lower[:0], upper=s.upper[:0])
    dx, ddots, _ = sweep_p.bind(*linear, **params | {"record": False})
    return x, dots, recorded if params["record"] else recorded[:0], dx, ddots


def _jvp_of_each_vector(s: _Operands, ds: _Operands, **params: Any) -> tuple:
    """Each vector is clipped in its own places, so each needs its own mask."""

    def vectors(of: _Operands) -> tuple:
        gain, offset, x = map(ad.instantiate_zeros, (of.gain, of.offset, of.x))
        return jnp.broadcast_to(gain, offset.shape), offset, x

    def one(*moving: Array) -> list:
        return sweep_p.bind(*s[:-3], *moving, **params)[:2]

    (x, dots), (dx, ddots) = jax.vmap(functools.partial(jax.jvp, one))(vectors(s), vectors(ds))
    return x, dots, jnp.zeros(0, jnp.uint8), dx, ddots


def _jvp_of_definition(s: _Operands, ds: _Operands, *, native: bool, **params: Any) -> tuple:
    moving = {name: tangent for name, tangent in ds._asdict().items() if not _is_zero(tangent)}
    at = {name: getattr(s, name) for name in moving}
    return jax.jvp(lambda new: _definition(*s._replace(**new), **params), (at,), (moving,))


def _transpose(cotangents: list, *operands: Any, **params: Any) -> list:
    s = _Operands(*operands)
    x, offset = map(ad.instantiate_zeros, cotangents[:2])
    flipped = params | {"transposed": not params["transposed"]}
    x, offset, _ = sweep_p.bind(*s._replace(x=x, offset=offset), **flipped)
    pairs = ((s.offset, offset), (s.x, x))
    return [None] * 8 + [new if ad.is_undefined_primal(old) else None for old, new in pairs]


def _batch(operands: tuple, axes: tuple, **params: Any) -> tuple[list, list]:
    s, at = _Operands(*operands), _Operands(*axes)
    if params["record"] or any(axis is not None for axis in at[:-3]):
        return one_by_one(functools.partial(sweep_p.bind, **params), s, at), [0, 0, 0]
    size = next(x.shape[axis] for x, axis in zip(s, at, strict=True) if axis is not None)
    x, offset = (
        batching.bdim_at_front(*pair, size) for pair in ((s.x, at.x), (s.offset, at.offset))
    )
    gain = s.gain
    if at.gain is not None or gain.ndim > 1:
        gain = batching.bdim_at_front(gain, at.gain, size)
        gain = jnp.expand_dims(gain, range(1, 1 + offset.ndim - gain.ndim))
        gain = jnp.broadcast_to(gain, offset.shape)
    return sweep_p.bind(*s._replace(gain=gain, offset=offset, x=x), **params), [0, 0, None]


sweep_p = make_primitive("invjax_sweep", _definition, _kernel, multiple_results=True)
sweep_p.def_abstract_eval(_abstract)
ad.primitive_jvps[sweep_p] = _jvp
ad.primitive_transposes[sweep_p] = _transpose
define_batching(sweep_p, _batch)
