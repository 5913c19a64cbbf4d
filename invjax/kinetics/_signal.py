"""Continuous curves, in the one form that can be filtered exactly. Times are in minutes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from invjax._numerics import safe
from invjax.kinetics._frames import Frames


class Signal(NamedTuple):
    """A curve that is 0 before its first knot, and `(expm(s generator) states[j])[0]` at a time s
    after knot j. Piecewise polynomials and sums of exponentials are of this kind."""

    knots: Float[Array, " knots"]
    states: Float[Array, "knots k"]
    generator: Float[Array, "k k"]

    def locate(self, time: Float[Array, "..."]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
        """The last knot at or before each time, and the time since then."""
        index = jnp.maximum(jnp.searchsorted(self.knots, time, side="right") - 1, 0)
        since = time - self.knots[index]
        return index, jnp.where(since < 0, 0, since)


def sample_times(frames: Frames, delay: Float[Array, ""] | float) -> Float[Array, "edges frames"]:
    """The frames' starts and ends, or the one row of point samples, on the input's clock."""
    edges = [frames.start] if frames.duration is None else [frames.start, frames.end]
    return (jnp.stack(edges) - delay) / 60


def frame_values(
    values: Float[Array, "edges frames"], integrals: Float[Array, "edges frames"], frames: Frames
) -> Float[Array, " frames"]:
    """What the frames measure, from a curve's values and integrals at `sample_times`."""
    if frames.duration is None:
        return values[0]
    return (integrals[1] - integrals[0]) * (60 / frames.duration)


def broken_line(time: Float[Array, " n"], values: Float[Array, " n"]) -> Signal:
    """Straight lines that rise from 0 at the injection, join the samples, and hold the last."""
    time = jnp.concatenate([jnp.minimum(time[:1], 0), time])
    values = jnp.concatenate([jnp.zeros_like(values[:1]), values])
    slopes = jnp.append(safe.divide(jnp.diff(values), jnp.diff(time)), jnp.zeros_like(values[:1]))
    return Signal(time, jnp.stack([values, slopes], axis=1), jnp.eye(2, k=1, dtype=values.dtype))


def line_at(line: Signal, time: Float[Array, "..."]) -> tuple[Array, Array]:
    """The values and the integrals of a broken line."""
    value, slope = line.states.T
    width = jnp.diff(line.knots)
    areas = jnp.cumulative_sum(width * (value[:-1] + slope[:-1] * width / 2), include_initial=True)
    j, since = line.locate(time)
    now = jnp.where(time < line.knots[0], 0, value[j] + slope[j] * since)
    return now, areas[j] + since * (value[j] + slope[j] * since / 2)


def through_frames(values: Float[Array, " frames"], frames: Frames) -> Signal:
    """A broken line that has these values as its frame averages, or as its point samples."""
    joined = broken_line(frames.mid / 60, values)
    if frames.duration is None:
        return joined
    start, end = sample_times(frames, 0.0)
    end = end.at[:-1].min(start[1:])
    left, right = line_at(joined, jnp.stack([start, end]))[0]
    # The last frame continues its own trend. Each middle then makes its frame's average exact.
    right = right.at[-1].set(2 * values[-1] - left[-1])
    middle = 2 * values - (left + right) / 2
    time = jnp.stack([start, (start + end) / 2, end], axis=1)
    return broken_line(time.ravel(), jnp.stack([left, middle, right], axis=1).ravel())


def cubic_spline(time: Float[Array, " n"], values: Float[Array, " n"]) -> Signal:
    """The not-a-knot cubic spline through at least four samples."""
    width = jnp.diff(time)
    secant = jnp.diff(values) / width
    # Each row of `third` turns the second derivatives at the knots into one piece's third.
    eye = jnp.eye(time.size, dtype=time.dtype)
    third = (eye[1:] - eye[:-1]) / width[:, None]
    inner = width[:-1, None] * (eye[:-2] + 2 * eye[1:-1])
    inner += width[1:, None] * (2 * eye[1:-1] + eye[2:])
    matrix = jnp.concatenate([third[:1] - third[1:2], inner, third[-1:] - third[-2:-1]])
    second = jnp.linalg.solve(matrix, jnp.pad(6 * jnp.diff(secant), 1))
    first = secant - width * (2 * second[:-1] + second[1:]) / 6
    states = jnp.stack([values[:-1], first, second[:-1], third @ second], axis=1)
    return Signal(time[:-1], states, jnp.eye(4, k=1, dtype=time.dtype))
