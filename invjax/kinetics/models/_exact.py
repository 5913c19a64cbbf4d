"""The definition of the forward model: a linear system, advanced by the matrix exponential.

No root is ever computed, so equal, zero and complex roots need no care.
"""

import functools
import math
from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax.kinetics.inputs import Frames, Signal, frame_values, sample_times, total

_TAYLOR_TERMS = 14
_MAX_SQUARINGS = 96


def filtered(
    matrix: Float[Array, "n n"],
    inflow: Float[Array, " n"],
    signal: Signal,
    frames: Frames,
    delay: Float[Array, ""],
    initial: Float[Array, " n"] | None = None,
) -> Float[Array, "frames n"]:
    """What the frames measure of each x, where dx/dt = matrix x + inflow signal(t - delay)."""
    n, k = inflow.size, len(signal.generator)
    # One system carries x, its integral and the signal's own state.
    joint = jnp.zeros((2 * n + k,) * 2, matrix.dtype)
    joint = joint.at[:n, :n].set(matrix).at[:n, 2 * n].set(inflow)
    joint = joint.at[n : 2 * n, :n].set(jnp.eye(n, dtype=matrix.dtype))
    joint = joint.at[2 * n :, 2 * n :].set(signal.generator)

    times = sample_times(frames, delay)
    knot, since = signal.locate(times.ravel())
    widths = jnp.diff(signal.knots)
    # What lies after the scan is not needed, and would overflow first in an unstable system.
    widths = jnp.where(signal.knots[1:] > times[-1, -1], 0, widths)
    changes = jnp.moveaxis(expm1(joint, jnp.concatenate([widths, since]))[: 2 * n], 2, 0)

    def advance(state: Array, change: Array, drive: Array) -> Array:
        return state + jnp.sum(change * jnp.concatenate([state, drive])[None, :], axis=1)

    first = jnp.pad(jnp.zeros_like(inflow) if initial is None else initial, (0, n))
    pieces = changes[: widths.size], signal.states[:-1]
    later = jax.lax.scan(lambda state, piece: (advance(state, *piece),) * 2, first, pieces)[1]
    at_knots = jnp.concatenate([first[None], later])
    states = jax.vmap(advance)(at_knots[knot], changes[widths.size :], signal.states[knot])
    values, integrals = states.T.reshape(2, n, *times.shape)
    return jax.vmap(frame_values, (0, 0, None), 1)(values, integrals, frames)


def expm1(matrix: Float[Array, "m m"], times: Float[Array, " t"]) -> Float[Array, "m m t"]:
    """expm(t matrix) - I at every time, by scaling and squaring.

    Leaving the identity out keeps a slow mode accurate beside one that is 1e9 times faster, and
    all times share the powers of the matrix. `jax.scipy.linalg.expm` does neither.
    """
    norm = jax.lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(matrix), axis=0)))
    reach = 2 * norm * jax.lax.stop_gradient(jnp.max(times))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(reach, 1)))
    scaled = times * norm / 2**squarings

    def next_power(power: Array, _: None) -> tuple[Array, Array]:
        return jnp.sum(power[:, :, None] * (matrix / norm)[None], axis=1), power

    powers = jax.lax.scan(next_power, matrix / norm, length=_TAYLOR_TERMS)[1]
    terms = jnp.stack([scaled**j / float(math.factorial(j)) for j in range(1, _TAYLOR_TERMS + 1)])
    change = jnp.einsum("jab,jt->abt", powers, terms, precision="highest")

    def square(change: Array, i: Array) -> Array:
        product = total(change[:, j, None] * change[None, j] for j in range(len(matrix)))
        return jnp.where(i < squarings, 2 * change + product, change)

    def while_needed(body: Callable, change: Array, rounds: Array) -> Array:
        """A loop that has a reverse mode. Its condition is unbatched, to stay a branch in vmap."""

        def one(change: Array, i: Array) -> tuple[Array, None]:
            needed = eqxi.unvmap_any(jnp.min(i) < squarings)
            return jax.lax.cond(needed, body, lambda change, _: change, change, i), None

        return jax.lax.scan(jax.checkpoint(one), change, rounds)[0]

    groups = jnp.arange(_MAX_SQUARINGS, dtype=matrix.dtype).reshape(-1, 8)
    change = while_needed(functools.partial(while_needed, square), change, groups)
    return jnp.where(squarings <= _MAX_SQUARINGS, change, jnp.nan)
