"""Swapping the last two axes, as a JAX primitive: a cone's kernel wants the heights last.

XLA's CPU code would read a volume a slice apart, which misses the cache every time, and would do so
again inside each loop that uses the result. With few views that took as long as the projection.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array, Float

from invjax.operators._kernels.backend import backend
from invjax.operators._kernels.primitive import define_batching, make_primitive


def swap(x: Float[Array, "*batch a b"]) -> Float[Array, "*batch b a"]:
    """`jnp.swapaxes(x, -1, -2)`."""
    if 1 in x.shape[-2:]:  # Nothing moves.
        return _definition(x)
    return swap_p.bind(x, native=backend() == "native")


def _definition(x: Array) -> Array:
    return jnp.swapaxes(x, -1, -2)


def _abstract(x: Any, **_: Any) -> Any:
    return x.update(shape=(*x.shape[:-2], x.shape[-1], x.shape[-2]), weak_type=False)


def _kernel(x: Array) -> Any:
    *batch, rows, columns = x.shape
    count = math.prod(batch)
    call = jax.ffi.ffi_call("invjax_swap", jax.ShapeDtypeStruct((count, columns, rows), x.dtype))
    return call(x.reshape(count, rows, columns)).reshape(*batch, columns, rows)


def _batch(operands: tuple, axes: tuple, **params: Any) -> tuple[Array, int]:
    return swap_p.bind(jnp.moveaxis(operands[0], axes[0], 0), **params), 0


swap_p = make_primitive("invjax_swap", _definition, _kernel, multiple_results=False)
swap_p.def_abstract_eval(_abstract)
ad.deflinear2(swap_p, lambda cotangent, _, **params: [swap_p.bind(cotangent, **params)])
define_batching(swap_p, _batch)
