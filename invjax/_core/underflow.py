"""NaN in place of a derivative that would underflow on its way, and come out as a false 0.

A solve in units of its own passes a derivative through those units twice. For data of 1e-20 that
is a factor of 1e-40, which float32 cannot hold, although the derivative itself may be near 1.
"""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from invjax._core.derivative_rule import custom_jvp
from invjax._core.linear_map import linear_map

# In ordinary units a change is lost only if it is itself all but 0. Then 0 is the best answer.
_LEAST_ORDINARY = -40


@custom_jvp
def nan_if_lost(value: Array, exponent: Array, *, reverse: bool) -> Array:
    """`value`. In one mode its change becomes NaN, if all of that underflows times 2**exponent."""
    return value


@nan_if_lost.def_jvp
def _(primals: tuple, tangents: tuple, *, reverse: bool) -> tuple[Array, Array | None]:
    check, same = Partial(_checked, jax.lax.stop_gradient(primals[1])), Partial(jnp.asarray)
    forward, adjoint = (same, check) if reverse else (check, same)
    change = None if tangents[0] is None else linear_map(forward, adjoint, tangents[0])
    return nan_if_lost(*primals, reverse=reverse), change


def _checked(exponent: Array, change: Array) -> Array:
    info = jnp.finfo(change.dtype)
    largest = jnp.max(jnp.log2(jnp.abs(change)) + exponent, initial=-jnp.inf)
    # The largest entry needs room below it for half of its digits.
    lost = (largest > -jnp.inf) & (largest < info.minexp + info.nmant / 2)
    return jnp.where(lost & (jnp.min(exponent) < _LEAST_ORDINARY), jnp.nan, change)
