"""Minimising a function of a few variables of which only a costly, rough gradient is known."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core import lapack
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.trees import either

_STRIDE = 3.0
_NUDGE = 0.3  # wide, so that the differences are not swamped by the gradient's roughness
_MOST_STEPS = 30


class Forces(NamedTuple):
    """A gradient as `push - pull`, and its standard error. The pull is positive.

    The log of their ratio should be nearly straight, which the gradient itself need not be. Along
    an `idle` variable the function has all but stopped changing.
    """

    push: Float[Array, " k"]
    pull: Float[Array, " k"]
    error: Float[Array, " k"]
    idle: Bool[Array, "..."]


class Balance(NamedTuple):
    """`side` is -1 or 1 for a variable that would go on in that direction; `error` is that of x."""

    x: Float[Array, " k"]
    side: Int[Array, " k"]
    code: Int[Array, ""]
    error: Float[Array, " k"]


def balance(
    forces: Callable[[Array], Forces], start: Array, bounds: tuple[Array, Array], tolerance: Array
) -> Balance:
    """Walk downhill to where push and pull are equal, by Newton's method on the log of their ratio.

    A step that turns back is at most half as long as the last. From a point where the forces are
    NaN the walk goes halfway back.
    """
    identity = jnp.eye(len(start), dtype=start.dtype)
    nudges = _NUDGE * jnp.pad(identity, ((1, 0), (0, 0)))

    def advance(carry: tuple) -> tuple:
        count, x, reach, last = carry
        push, pull, error, idle = jax.lax.map(forces, x[None] - nudges)
        pull = jnp.maximum(pull, 1e-6 * jnp.abs(push)) + jnp.finfo(x.dtype).tiny
        ratios = jnp.log(jnp.maximum(push / pull, 1e-6))
        heading, moved = -jnp.sign(ratios[0]), x - last.x
        held = idle[0] & (heading * moved >= 0)
        held |= jnp.where(heading > 0, x >= bounds[1], x <= bounds[0])
        ratio = jnp.where(held, 0, ratios[0])
        jacobian = (ratios[:1] - ratios[1:]).T / _NUDGE
        jacobian = jnp.where(held[:, None] | held[None, :], identity, jacobian)

        damping = jnp.abs(ratio) / _STRIDE
        inverse = lapack.pinv(jacobian + jnp.diag(damping))
        step = -inverse @ ratio
        step = jnp.where((push[0] - pull[0]) @ step < 0, step, -ratio / (0.3 + damping))
        reach = jnp.where(step @ moved < 0, jnp.abs(moved).max() / 2, 1.5 * reach)
        reach = jnp.minimum(reach, _STRIDE)
        step *= jnp.minimum(1, reach / jnp.abs(step).max())

        known = jnp.isfinite(ratios).all()
        new = jnp.where(known, jnp.clip(x + step, *bounds), x - moved / 2)
        ended = jnp.abs(new - x).max() < tolerance
        code = first_status(
            (ended & ~known, Status.LINEAR_SOLVE_FAILED),
            (ended, Status.SUCCESS),
            (count >= _MOST_STEPS, Status.NOT_STATIONARY),
            otherwise=RUNNING,
        )
        spread = jnp.sqrt(inverse**2 @ jnp.where(held, 0, error[0] / pull[0]) ** 2)
        side = jnp.where(held, heading, 0).astype(jnp.int32)
        found = either(known, Balance(jnp.where(ended, new, x), side, code, spread), last)
        return count + 1, new, reach, found._replace(code=code)

    blank = Balance(start, jnp.zeros(len(start), jnp.int32), jnp.int32(RUNNING), start * jnp.nan)
    carry = 0, start, jnp.full_like(start[0], _STRIDE), blank
    return jax.lax.while_loop(lambda carry: carry[-1].code == RUNNING, advance, carry)[-1]
