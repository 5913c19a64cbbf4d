"""Metabolite correction: a smooth parent fraction through a few measured ones."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._core.result import Result
from invjax.kinetics.inputs._frames import as_seconds
from invjax.kinetics.inputs._inputs import as_fraction

# The start, the lower bound and the upper bound. The first is log(half_time / last sample time).
_RANGES = {
    "log_time": (-1.5, -8.0, 8.0),
    "steepness": (1.5, 0.2, 10.0),
    "final": (0.05, 0.0, 1.0),
    "initial": (0.98, 0.0, 1.0),
}


class ParentFraction(Result):
    """The Hill curve `final + (initial - final) / (1 + (t / half_time)**steepness)`.

    Call it with times to get the fraction. `half_time` is in seconds.
    """

    initial: Float[Array, ""]
    final: Float[Array, ""]
    half_time: Float[Array, ""]
    steepness: Float[Array, ""]

    _shown: ClassVar[tuple[str, ...]] = ("initial", "final", "half_time", "steepness")

    def __call__(self, time: Any, unit: str = "s") -> Float[Array, "..."]:
        """Evaluate the curve.

        Args:
            time: counted from the injection, in any shape.
            unit: of `time`.

        Returns:
            The fraction at each time.
        """
        time = checks.as_real(time, "time", self.half_time.dtype)
        seconds = as_seconds(time.ravel(), "time", unit).reshape(time.shape)
        return _hill(seconds / self.half_time, self.initial, self.final, self.steepness)


def fit_parent_fraction(time: Any, fraction: Any, unit: str = "s") -> ParentFraction:
    """Fit a Hill curve to measured parent fractions, by least squares.

    Pass the result to `Blood` as `parent_fraction`. It is differentiable in `fraction`, by the
    implicit function theorem.

    Args:
        time: of each measurement, counted from the injection, in any order.
        fraction: from 0 to 1. With three measurements the curve starts at 1; with two it also
            ends at 0. A 0 that comes before a positive fraction is left out: it was written
            where there was no activity to measure yet.
        unit: of `time`.

    Returns:
        A function of time, with the attributes `initial`, `final`, `half_time` (in seconds),
        `steepness` and `status`. Its value is
        `final + (initial - final) / (1 + (t / half_time)**steepness)`.

    Raises:
        ValueError: If fewer than two times follow the injection, or a fraction is in per cent.
    """
    from invjax.estimation import Estimator

    time = as_seconds(time, "time", unit)
    fraction = as_fraction(fraction, "fraction", time)
    count, known = time.size, checks.known_value(time)
    # Samples are left out by a mask, so that the fit is the same under `jit`.
    first = jnp.min(time, where=fraction > 0, initial=jnp.inf)
    kept = (fraction > 0) | (time >= first) | (first == jnp.inf)
    if known is not None:
        used = True if (mask := checks.known_value(kept)) is None else mask
        count = np.unique(known[(known > 0) & used]).size
    if count < 2:
        raise ValueError(f"A parent fraction needs at least 2 times after 0, but time has {count}.")
    dtype = checks.working_dtype(fraction)
    start, lower, upper = np.array(list(_RANGES.values())[:count], dtype).T
    last = jnp.max(time).astype(dtype)
    estimator = Estimator.least_squares(_residual, start, lower=lower, upper=upper)
    solution = estimator(fraction, (time.astype(dtype) / last, kept))
    log_time, steepness, final, initial = _complete(solution.x)
    return ParentFraction(solution._code, initial, final, last * jnp.exp(log_time), steepness)


def _complete(x: Array) -> Array:
    return jnp.concatenate([x, jnp.array([0.0, 1.0], x.dtype)[x.size - 2 :]])


def _residual(x: Array, fraction: Array, samples: tuple[Array, Array]) -> Array:
    time, kept = samples
    log_time, steepness, final, initial = _complete(x)
    return jnp.where(
        kept, _hill(time * jnp.exp(-log_time), initial, final, steepness) - fraction, 0
    )


def _hill(time: Array, initial: Array, final: Array, steepness: Array) -> Array:
    power = jnp.where(time > 0, jnp.where(time > 0, time, 1) ** steepness, 0)
    return final + (initial - final) / (1 + power)
