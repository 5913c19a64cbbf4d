"""When the tissue was measured, and how much each measurement counts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.result import ModelWarning

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0}


def as_seconds(value: Any, name: str, unit: str) -> Float[Array, " n"]:
    """A vector of finite times, in seconds."""
    checks.check_choice(unit, SECONDS, "unit")
    time = checks.as_real(value, name)
    if time.ndim != 1 or time.size == 0:
        raise ValueError(f"{name} must be a vector of times, but has shape {time.shape}.")
    checks.check_finite(time, name)
    return checks.as_real(
        (time if checks.is_traced(time) else np.asarray(time)) * SECONDS[unit], name
    )


def as_samples(value: Any, name: str, time: Array) -> Float[Array, " samples"]:
    """One finite value for each time."""
    values = checks.as_real(value, name)
    checks.check_shape(values, time.shape, name, "one value for each time")
    checks.check_finite(values, name)
    return values


def check_increasing(time: Array, name: str) -> None:
    """Refuse times that repeat or go back, naming the first."""
    known = checks.known_value(time)
    if known is not None and np.any(back := np.diff(known) <= 0):
        i = int(np.argmax(back))
        raise ValueError(
            f"{name} must increase, but {name}[{i + 1}] is {known[i + 1]:g} s and follows "
            f"{known[i]:g} s. Sort the samples, and merge those that share a time."
        )


class Frames(eqx.Module):
    """The frames of a scan. A frame's value is the average of the tissue curve over it.

    Args:
        start: when each frame starts, counted from the injection. Gaps between frames are kept.
        duration: how long each frame lasts, or None for point samples at the times `start`.
        unit: of both: "s", "min" or "h". The attributes are in seconds whatever it is.

    Raises:
        ValueError: If the lengths differ, a time is not finite, the starts do not increase, or
            frames overlap.
    """

    start: Float[Array, " frames"]
    duration: Float[Array, " frames"] | None

    def __init__(self, start: Any, duration: Any, unit: str = "s") -> None:
        self.start = as_seconds(start, "start", unit)
        self.duration = None if duration is None else as_seconds(duration, "duration", unit)
        if self.duration is not None and self.duration.size != self.start.size:
            raise ValueError(
                f"start has {self.start.size} entries and duration has {self.duration.size}. "
                "Give one of each for every frame."
            )
        check_increasing(self.start, "start")
        if self.duration is not None:
            checks.check_positive(self.duration, "duration")
            _check_overlap(checks.known_value(self.start), checks.known_value(self.duration))

    def __len__(self) -> int:
        return self.start.shape[-1]

    @property
    def mid(self) -> Float[Array, " frames"]:
        """The middle of each frame, in seconds."""
        return self.start if self.duration is None else self.start + self.duration / 2

    @property
    def end(self) -> Float[Array, " frames"]:
        """The end of each frame, in seconds."""
        return self.start if self.duration is None else self.start + self.duration


def overlaps(start: Any, end: Any) -> Any:
    """Whether each frame runs into the next. Scanners round their times, so a little may."""
    return (start + 0.98 * (end - start))[:-1] > start[1:]


def _check_overlap(start: np.ndarray | None, duration: np.ndarray | None) -> None:
    if (
        start is not None
        and duration is not None
        and any(too_long := overlaps(start, start + duration))
    ):
        i = int(np.argmax(too_long))
        are_ends = np.all(duration > start) and np.all(duration[:-1] <= start[1:] * 1.001)
        raise ValueError(
            f"Frames overlap: frame {i} runs from {start[i]:g} s to {start[i] + duration[i]:g} s, "
            f"and the next starts at {start[i + 1]:g} s. "
            + (
                "The durations look like end times: subtract the starts from them."
                if are_ends
                else "Check the durations and their unit."
            )
        )


def count_weights(
    curves: ArrayLike, frames: Frames, *, half_life: ArrayLike | None = None
) -> Float[Array, "... frames"]:
    """Weights from counting statistics: duration * decay / activity, with the largest 1.

    That is the inverse of a decay-corrected frame's variance. Take them from a smooth curve, such
    as the whole brain's: weights from a noisy curve favour its low values and bias its own fit.

    Args:
        curves: decay-corrected activity, shaped (..., frames). Values under 5 % of a curve's
            peak count as 5 %, so that an empty frame does not take all the weight.
        frames: their frames.
        half_life: of the isotope, in seconds. `math.inf` ignores decay. So does None, with a
            `ModelWarning` if the scan is long enough for that to matter.

    Returns:
        Weights shaped like `curves`, which are 0 where a value is missing.

    Raises:
        ValueError: If the frames have no durations, or are not as many as the values.
    """
    activity = checks.as_real(curves, "curves")
    checks.check_shape(activity, (*activity.shape[:-1], len(frames)), "curves", "one per frame")
    if frames.duration is None:
        raise ValueError("frames has no durations, and counts need them.")
    exposure = frames.duration.astype(activity.dtype)
    if half_life is None:
        _warn_of_decay(frames)
    else:
        half_life = checks.as_scalar(half_life, "half_life").astype(activity.dtype)
        checks.check_positive(jnp.where(half_life == jnp.inf, 1, half_life), "half_life")
        exposure = exposure * jnp.exp2(-frames.mid.astype(activity.dtype) / half_life)
    measured = jnp.isfinite(activity)
    activity = jnp.where(measured, activity, 0)
    peak = jnp.max(activity, axis=-1, keepdims=True)
    relative = jnp.maximum(activity / jnp.where(peak > 0, peak, 1), 0.05)
    weights = jnp.where(measured, jax.lax.broadcast_to_rank(exposure, activity.ndim) / relative, 0)
    largest = jnp.max(weights, axis=-1, keepdims=True)
    return weights / jnp.where(largest > 0, largest, 1)


def _warn_of_decay(frames: Frames) -> None:
    if (start := checks.known_value(frames.start)) is not None and np.ptp(start) > 300:
        checks.warn(
            "The count weights leave out decay, because no half-life is known, so late frames "
            "weigh too much. Give half_life= (--half-life) in seconds, such as 1222 for C-11.",
            ModelWarning,
        )
