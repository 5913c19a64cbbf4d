"""Whether the residuals are far from noise, and whether vB and the delay are plausible.

No compartment model fits a measured brain exactly: most sound scans fail a test of serial
correlation, with lag-one correlations of up to 0.8. So a misfit must be large as well as
significant. Its size is measured in NumPy, on the mean of the curves, and the test is made only if
that is large. A sound fit thus has nothing more to compile.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from invjax._core import checks
from invjax._core.compiling import jit, quickly
from invjax._numerics import serial
from invjax.kinetics.inputs import Frames

# The residual is averaged over this many seconds, so that its size hardly depends on the framing.
_SPAN = 60.0
# A frame with less than this share of the greatest weight is meant to be fitted loosely.
_FULL_WEIGHT = 0.1
# Sound scans miss by up to this share of the peak, and by so many deviations of their noise on top.
# A vB that is fixed leaves more in the first minute.
_ALLOWED, _ALLOWED_IF_FIXED, _DEVIATIONS = 0.04, 0.06, 4
_FEWEST_FRAMES = 6
# The median of |second differences| of white noise, over its deviation: 0.6745 sqrt(6).
_MEDIAN_CURVATURE = 1.652

# The brain holds 2 to 5 % of blood. Manual samples raise the fitted value, to 0.24 in sound scans.
MOST_VOLUME = 0.3
# Blood takes less than this, in seconds, to reach the brain or the sampling site.
MOST_DELAY = 30.0
# A tissue may show no blood. But where a misfit of this share of the peak comes with that, it is
# the fit's way of ignoring a wrong peak of the blood.
_NO_VOLUME, _VISIBLE = 0.005, 0.02


class Residual(NamedTuple):
    """The mean residual of a scan's curves."""

    # Its largest mean over `_SPAN`, and how large that may be, as shares of the curve's peak.
    size: Float[Array, ""]
    allowed: Float[Array, ""]
    # It and the model, each weighted and of length 1.
    weighted: Float[Array, " frames"]
    model: Float[Array, " frames"]
    used: Bool[Array, " frames"]


class Evidence(NamedTuple):
    """What is measured on the host. Each flag is false unless that parameter was fitted."""

    residual: Residual
    much_blood: Bool[Array, ""]
    no_blood: Bool[Array, ""]
    long_delay: Bool[Array, ""]


def measure_residual(
    curve: np.ndarray, fitted: np.ndarray, weights: np.ndarray, frames: Frames, *, vb_fixed: bool
) -> Residual:
    """The residual of the frames that have a weight and a fitted value."""
    used, peak = (weights > 0) & np.isfinite(fitted), np.abs(curve).max()
    residual, model = (np.where(used, a, 0) / (peak or 1) for a in (curve - fitted, fitted))
    if used.sum() < _FEWEST_FRAMES or not (residual.any() and model.any()):
        return _as_residual(0.0, _ALLOWED, 0 * residual, 0 * model, used)
    share = weights / weights[used].max()
    frames = jax.tree.map(lambda a: np.asarray(a, float), frames)
    lengths = np.gradient(frames.start) if frames.duration is None else frames.duration
    counted = residual * np.sqrt(np.minimum(share / _FULL_WEIGHT, 1))
    size = _largest_mean(counted[used], np.asarray(lengths)[used])
    noise = np.median(np.abs(np.diff(residual[used], 2))) / _MEDIAN_CURVATURE
    allowed = (_ALLOWED_IF_FIXED if vb_fixed else _ALLOWED) + _DEVIATIONS * noise
    weighted = (np.sqrt(share) * a for a in (residual, model))
    return _as_residual(size, allowed, *(a / np.linalg.norm(a) for a in weighted), used)


def _as_residual(*fields: Any) -> Residual:
    """Single precision is enough, and exists whether or not JAX's x64 is on."""
    *numbers, used = fields
    return Residual(*(np.asarray(a, np.float32) for a in numbers), used)  # type: ignore[call-arg,arg-type]


def _largest_mean(values: np.ndarray, seconds: np.ndarray) -> float:
    """Of the shortest runs that last `_SPAN` and have two frames, since one may be an outlier."""
    area, time = (np.append(0, np.cumsum(a)) for a in (values * seconds, seconds))
    first = np.arange(len(values))
    last = np.maximum(np.searchsorted(time, time[:-1] + _SPAN * 0.999), first + 2)
    first, last = first[last < len(time)], last[last < len(time)]
    return np.abs((area[last] - area[first]) / (time[last] - time[first])).max(initial=0)


def gather_evidence(residual: Residual, fitted: Mapping[str, tuple[float, float]]) -> Evidence:
    """`fitted` has the scan's value of each fitted parameter, and that value's standard error."""
    volume, volume_std = fitted.get("vB", (np.nan, 0))
    delay, delay_std = fitted.get("delay", (np.nan, 0))
    flags: Any = (
        volume - 2 * volume_std > MOST_VOLUME,
        volume < _NO_VOLUME,
        abs(delay) - 2 * delay_std > MOST_DELAY,
    )
    return Evidence(residual, *map(np.asarray, flags))  # type: ignore[arg-type]


def evidence_shapes(frames: int) -> Evidence:
    """Those of an `Evidence`, for a call to the host."""
    zeros = np.zeros(frames)
    blank = gather_evidence(_as_residual(0, 0, zeros, zeros, zeros > 0), {})
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), blank)


def judge(evidence: Evidence) -> tuple[Float[Array, ""], dict[str, Bool[Array, ""]]]:
    """The size of the misfit, or 0 if it gives no cause for doubt; and what is implausible."""
    residual = evidence.residual
    large = residual.size > residual.allowed
    hidden_blood = evidence.no_blood & (residual.size > _VISIBLE)
    correlated: Any = False
    if not checks.is_false(large | hidden_blood):
        with quickly(True):
            correlated = _is_correlated(residual)
    implausible = {"vB": evidence.much_blood | (hidden_blood & correlated)}
    where: Any = jnp.where if checks.is_traced(evidence, correlated) else np.where
    return where(large & correlated, residual.size, 0), implausible | {"delay": evidence.long_delay}


@jit
def _is_correlated(residual: Residual) -> Bool[Array, ""]:
    """The fit absorbs at least the noise that looks like the model's own curve."""
    score = serial.lag_one_score(residual.weighted, residual.used, residual.model[:, None])[0]
    return score > serial.HIGH_SCORE
