"""What a frame counts of a curve: its integral over the frame, times the isotope's decay."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._core.result import ModelWarning
from invjax.kinetics.inputs import Frames

# A frame's mean activity times its mean decay is 1 % off for C-11 in a frame of ten minutes. Taking
# so many parts of each frame divides that by their square.
_PARTS = 4
# No scan lasts so many half-lives. Those of Rb-82 come nearest, with 8.
_MOST_HALF_LIVES = 15
# In seconds. In a shorter scan, the decay of most isotopes changes no frame by much.
_BRIEF = 300


class Exposure(NamedTuple):
    """The parts of the frames, and the seconds for which each counts after decay."""

    parts: Frames
    seconds: Float[Array, "frames parts"]

    def counted(self, values: Float[Array, "... all_parts"]) -> Float[Array, "... frames"]:
        """Each frame's activity times seconds, from the decay-corrected means over the parts."""
        values = values.reshape(*values.shape[:-1], *self.seconds.shape)
        return jnp.einsum("...fp,fp->...f", values, self.seconds)


def exposure(frames: Frames, half_life: Float[Array, ""], first: int) -> Exposure:
    """That of the frames from `first` on. The decay counts from the injection."""
    assert frames.duration is not None
    length = jnp.repeat(frames.duration[first:] / _PARTS, _PARTS)
    steps = jnp.tile(jnp.arange(_PARTS, dtype=length.dtype), len(frames) - first)
    start = jnp.repeat(frames.start[first:], _PARTS) + steps * length
    lost = np.log(2).item() * length / half_life
    mean = jnp.where(lost > 0, -jnp.expm1(-lost) / jnp.where(lost > 0, lost, 1), 1)
    seconds = length * jnp.exp2(-start / half_life) * mean
    return Exposure(Frames(start, length), seconds.reshape(-1, _PARTS))


def as_half_life(value: Any, frames: Frames, dtype: np.dtype) -> Float[Array, ""]:
    """The half-life in seconds, which is infinite for no decay."""
    starts = checks.known_value(frames.start)
    if value is None and starts is not None and starts[-1] > _BRIEF:
        checks.warn(
            "No half_life is given, so the isotope's decay is left out, and late frames will seem "
            "too weak. Give it in seconds, such as 6586.2 for F-18 or 1222 for C-11, or math.inf "
            "for counts without decay.",
            ModelWarning,
        )
    half_life = checks.as_scalar(np.inf if value is None else value, "half_life")
    if (known := checks.known_value(half_life)) is not None:
        checks.refuse_where(~(known > 0), known, "half_life", "above 0")
        if starts is not None and starts[-1] > _MOST_HALF_LIVES * known:
            raise ValueError(
                f"half_life is {known:g} s, so the last frame starts {starts[-1] / known:.0f} "
                "half-lives after the injection. Give it in seconds, such as 6586.2 for F-18."
            )
    return checks.as_real(half_life, "half_life", dtype)
