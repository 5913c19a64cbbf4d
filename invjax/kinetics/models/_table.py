"""The fast path. All curves share one input, so exp(-rate t) * input is tabulated once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core.derivative_rule import custom_jvp
from invjax.kinetics.inputs import Frames, Signal, frame_values, phi, sample_times, total

# With q = rate * span, the nodes are even in log((1 + q) / (1 + q / _KNEE)). That is linear near 0,
# logarithmic above, and finite at infinity, so the table covers every rate that is not negative.
_NODES = 512
_KNEE = 1e5
_SPACING = math.log(_KNEE) / _NODES


class Table(NamedTuple):
    """The convolution of a broken line with exp(-rate t), times 1 + q, at each node.

    For one delay the rows hold its frame values. For any delay they hold its value and its
    integral at each knot, from where it is advanced to the frames exactly.
    """

    span: Float[Array, ""]
    rows: Float[Array, "nodes frames"] | Float[Array, "nodes 2 knots"]

    def convolved(
        self, amplitude: Array, rate: Array, line: Signal, frames: Frames, delay: Array
    ) -> Float[Array, " frames"]:
        """What the frames measure of amplitude exp(-rate t) * line."""
        if self.rows.ndim == 2:
            return amplitude * _look_up(self.rows, rate * self.span)
        first, weights = _cubic_weights(rate * self.span)
        knot, since = line.locate(sample_times(frames, delay))
        value, integral = (
            total(w * self.rows[first + j, part, knot] for j, w in enumerate(weights))
            for part in range(2)
        )
        value, integral = _advance(rate, value, integral, line.states[knot], since)
        return amplitude * frame_values(value, integral, frames)


def tabulate(line: Signal, frames: Frames, delay: Float[Array, ""] | None) -> Table:
    """The table for one delay, or for any if that is None."""
    span = jax.lax.stop_gradient(jnp.maximum(frames.end[-1] / 60 - line.knots[0], 1e-3))
    growth = np.exp(_SPACING * np.arange(_NODES))
    q = jnp.asarray((growth - 1) / (1 - growth / _KNEE), span.dtype)
    rates = q / span

    def across(state: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.stack(_advance(rates, state[0], state[1], *piece)), state

    pieces = line.states, jnp.diff(line.knots, append=line.knots[-1:])
    states = jax.lax.scan(jax.checkpoint(across), jnp.zeros((2, _NODES), q.dtype), pieces)[1]
    if delay is None:
        return Table(span, states.T * (1 + q)[:, None, None])
    knot, since = line.locate(sample_times(frames, delay))

    def row(rate: Array, state: Array) -> Array:
        value, integral = _advance(rate, state[..., 0], state[..., 1], line.states[knot], since)
        return frame_values(value, integral, frames)

    return Table(span, jax.vmap(row, (0, 3))(rates, states[knot]) * (1 + q)[:, None])


# A fit's program holds a dozen of these, and `jit` has them traced once.
@jax.jit
def _interpolated(rows: Float[Array, "nodes frames"], q: Array) -> Float[Array, " frames"]:
    first, weights = _cubic_weights(q)
    return total(
        w * rows.at[first + j].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for j, w in enumerate(weights)
    )


# The rule takes the slope in q once, where autodiff would push each parameter through the weights.
_look_up = custom_jvp(_interpolated)


@_look_up.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (rows, q), (d_rows, d_q) = primals, tangents
    value, slope = jax.jvp(lambda q: _interpolated(rows, q), (q,), (jnp.ones_like(q),))
    terms = [] if d_q is None else [d_q * slope]
    terms += [] if d_rows is None else [_interpolated(d_rows, q)]
    return value, total(terms)


def _cubic_weights(q: Array) -> tuple[Array, list[Array]]:
    """The first of the four nearest nodes, and their Lagrange weights over 1 + q."""
    place = jnp.log((1 + q) / (1 + q / _KNEE)) / _SPACING
    first = jnp.clip(jax.lax.stop_gradient(place).astype(jnp.int32) - 1, 0, _NODES - 4)
    a = place - first.astype(q.dtype)
    b, c, d = (a - j for j in range(1, 4))
    weights = -b * c * d, 3 * a * c * d, -3 * a * b * d, a * b * c
    scale = 1 / (6 * (1 + q))
    return first, [w * scale for w in weights]


def _advance(
    rate: Array, value: Array, integral: Array, piece: Float[Array, "... 2"], time: Array
) -> tuple[Array, Array]:
    """The convolution and its integral after `time`, along a straight piece of the input."""
    level, rise = piece[..., 0], piece[..., 1] * time
    phi0, phi1, phi2, phi3 = phi(-rate * time)
    area = time * (phi1 * value + time * (phi2 * level + phi3 * rise))
    return phi0 * value + time * (phi1 * level + phi2 * rise), integral + area
