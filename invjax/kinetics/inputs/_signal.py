"""Continuous curves, in the one form that can be filtered exactly. Times are in minutes."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core import lapack, safe
from invjax._core.precision import full_precision
from invjax.kinetics.inputs._frames import Frames


class Signal(NamedTuple):
    """A curve that is 0 before its first knot, and `(expm(s generator) states[j])[0]` at a time s
    after knot j. Piecewise polynomials and sums of exponentials are of this kind."""

    knots: Float[Array, " knots"]
    states: Float[Array, "knots k"]
    generator: Float[Array, "k k"]

    def locate(self, time: Float[Array, "..."]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
        """The last knot at or before each time, and the time since then."""
        index = jnp.maximum(jnp.searchsorted(self.knots, time, side="right") - 1, 0)
        # A time on a knot may round to just before it, and must keep its derivative.
        return index, jnp.where(time < self.knots[0], 0, time - self.knots[index])


def undispersed(line: Signal, seconds: Float[Array, ""] | None) -> Signal:
    """The broken line before a sampling tube smeared it by exp(-t / tau) / tau.

    That is the line plus tau times its slope (Iida and others, 1986). None changes nothing.
    """
    if seconds is None:
        return line
    return line._replace(states=line.states.at[:, 0].add(seconds / 60 * line.states[:, 1]))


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
    # Knots may repeat. Fused arithmetic can leave such a width at 0 in one place and at a rounding
    # error in another, so a test for exactly 0 would let 0 / 0 through.
    width = jnp.diff(time)
    wide = width > 4 * float(jnp.finfo(time.dtype).eps) * jnp.abs(time[1:])
    slopes = jnp.pad(jnp.where(wide, jnp.diff(values) / jnp.where(wide, width, 1), 0), (0, 1))
    return Signal(time, jnp.stack([values, slopes], axis=1), jnp.eye(2, k=1, dtype=values.dtype))


def evaluate(signal: Signal, time: Float[Array, "..."]) -> tuple[Array, Array]:
    """The values and the integrals of a broken line, or of a sum of exponentials."""
    j, since = signal.locate(time)
    if signal.knots.size == 1:
        now, area = _exponentials(signal, since)
    else:
        value, slope = signal.states.T
        width = jnp.diff(signal.knots)
        pieces = width * (value[:-1] + slope[:-1] * width / 2)
        before = jnp.cumulative_sum(pieces, include_initial=True)
        now, area = (
            value[j] + slope[j] * since,
            before[j] + since * (value[j] + slope[j] * since / 2),
        )
    return jnp.where(time < signal.knots[0], 0, now), area


def measured(signal: Signal, frames: Frames, delay: Float[Array, ""]) -> Float[Array, " frames"]:
    """What the frames measure of the delayed signal."""
    return frame_values(*evaluate(signal, sample_times(frames, delay)), frames)


def sum_of_exponentials(amplitudes: Float[Array, " k"], rates: Float[Array, " k"]) -> Signal:
    """The signal from time 0. Its state is the sum, followed by every term but the first."""
    state = amplitudes.at[0].set(jnp.sum(amplitudes))
    generator = jnp.diag(-rates).at[0, 1:].set(rates[0] - rates[1:])
    return Signal(jnp.zeros_like(state[:1]), state[None], generator)


def _exponentials(signal: Signal, time: Array) -> tuple[Array, Array]:
    amplitudes = signal.states[0].at[0].add(-jnp.sum(signal.states[0, 1:]))
    now = area = jnp.zeros_like(time)
    for amplitude, exponent in zip(amplitudes, jnp.diag(signal.generator), strict=True):
        decay, mean = phi(exponent * time)[:2]
        now, area = now + amplitude * decay, area + amplitude * time * mean
    return now, area


def through_frames(values: Float[Array, " frames"], frames: Frames) -> Signal:
    """A broken line that has these values as its frame averages, or as its point samples."""
    joined = broken_line(frames.mid / 60, values)
    if frames.duration is None:
        return joined
    start, end = sample_times(frames, 0.0)
    end = end.at[:-1].min(start[1:])
    left, right = evaluate(joined, jnp.stack([start, end]))[0]
    # The last frame continues its own trend. Each middle then makes its frame's average exact.
    right = right.at[-1].set(2 * values[-1] - left[-1])
    middle = 2 * values - (left + right) / 2
    time = jnp.stack([start, (start + end) / 2, end], axis=1)
    return broken_line(time.ravel(), jnp.stack([left, middle, right], axis=1).ravel())


@full_precision()
def cubic_spline(time: Float[Array, " n"], values: Float[Array, " n"]) -> Signal:
    """The not-a-knot cubic spline through at least four samples, after a straight rise from 0."""
    width = jnp.diff(time)
    secant = jnp.diff(values) / width
    # Each row of `third` turns the second derivatives at the knots into one piece's third.
    eye = jnp.eye(time.size, dtype=time.dtype)
    third = (eye[1:] - eye[:-1]) / width[:, None]
    inner = width[:-1, None] * (eye[:-2] + 2 * eye[1:-1])
    inner += width[1:, None] * (2 * eye[1:-1] + eye[2:])
    matrix = jnp.concatenate([third[:1] - third[1:2], inner, third[-1:] - third[-2:-1]])
    second = lapack.solve(matrix, jnp.pad(6 * jnp.diff(secant), 1))
    first = secant - width * (2 * second[:-1] + second[1:]) / 6
    states = jnp.stack([values[:-1], first, second[:-1], third @ second], axis=1)
    start = jnp.minimum(time[:1], 0)
    rise = jnp.zeros_like(states[:1]).at[0, 1].set(safe.divide(values[0], jnp.maximum(time[0], 0)))
    knots = jnp.concatenate([start, time[:-1]])
    return Signal(knots, jnp.concatenate([rise, states]), jnp.eye(4, k=1, dtype=time.dtype))


def total(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays, as additions that XLA fuses. It runs a short `jnp.sum` slowly."""
    return functools.reduce(jnp.add, terms)


def phi(z: Array) -> list[Array]:
    """exp(z), and phi[k + 1] = (phi[k] - 1 / k!) / z, which cancels near 0 and is summed there."""
    near = jnp.abs(z) < 0.5
    small, large = jnp.where(near, z, 0), jnp.where(near, -1, z)
    series = [jnp.zeros_like(z)]
    for k in reversed(range(15)):
        series.insert(0, 1 / math.factorial(k) + small * series[0])
    closed = [jnp.exp(large)]
    for k in range(3):
        closed.append((closed[k] - 1 / math.factorial(k)) / large)
    return [jnp.where(near, series[k], closed[k]) for k in range(4)]


def bridging(
    known: Bool[Array, " frames"], time: Float[Array, " frames"]
) -> Float[Array, "frames frames"]:
    """The matrix that keeps the `known` values, and reads the others off their broken line."""
    index, count = jnp.arange(known.size), known.size
    before = jax.lax.cummax(jnp.where(known, index, -1))
    after = jax.lax.cummin(jnp.where(known, index, count), reverse=True)
    end = time[jnp.minimum(after, count - 1)]
    start = jnp.where(before < 0, jnp.minimum(end, 0), time[before])
    share = jnp.where(after == count, 0, jnp.maximum(safe.divide(time - start, end - start), 0))
    left, right = (index[None, :] == at[:, None] for at in (before, after))
    return jnp.where(left, 1 - share[:, None], jnp.where(right, share[:, None], 0))


def integration(frames: Frames) -> Float[Array, "frames frames"]:
    """The matrix that integrates `through_frames` up to the middle of each frame."""

    def areas(values: Array) -> Array:
        return evaluate(through_frames(values, frames), frames.mid / 60)[1]

    return jax.vmap(areas, out_axes=1)(jnp.eye(len(frames), dtype=frames.start.dtype))
