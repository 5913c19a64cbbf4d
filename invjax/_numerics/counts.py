"""Doubts about counts and their model, for every verb that takes the noise to be Poisson.

`count_dead_bins` works under `jit`. The others run on the host, and are silent on traced values.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from invjax._core import checks, safe
from invjax._core.result import ModelWarning
from invjax.operators import Emission

# Empty bins are too many at this multiple of the expected number, which allows for an imperfect
# fit, plus this many standard deviations and as many bins.
_EXCESS, _SIGMAS = 1.5, 5
_FEWEST = 200  # values from which to tell noise from a smooth function


def count_dead_bins(y: Array, mean: Array, live: Bool[Array, "..."]) -> Int[Array, ""]:
    """How many more of the `live` bins are empty than a fitted `mean` allows, or 0 if few are.

    It looks only at bins whose mean is well above 0, since a smooth fit also puts some counts
    in the air around the object. It gives 0 unless y are counts, in any unit.
    """
    y, mean = jax.lax.stop_gradient((y, mean))
    least = jnp.min(y, where=y > 0, initial=jnp.inf)
    unit = jnp.where(_is_whole(y / least), least, 1)
    y, mean = y / unit, mean / unit
    counted = live & (y > 0)
    geometric = jnp.exp(jnp.mean(jnp.log(y), where=counted))  # which a hot spot hardly moves
    judged = live & (mean >= jnp.minimum(jnp.mean(y, where=counted) / 2, geometric))
    # Where the fit misses the counts by more than their noise, it may miss an empty bin as well.
    # The dead bins pull the whole fit down, and that is not held against it.
    rest = judged & counted
    raised = mean * safe.divide(jnp.sum(y, where=rest), jnp.sum(mean, where=rest))
    dispersion = jnp.mean((y - raised) ** 2 / raised, where=rest)
    expected = jnp.sum(jnp.exp(-mean / jnp.fmax(dispersion, 1)), where=judged)
    empty = jnp.sum(judged & ~counted, dtype=y.dtype)
    too_many = _is_whole(y) & (empty > _EXCESS * expected + _SIGMAS * (jnp.sqrt(expected) + 1))
    return jnp.where(too_many, jnp.round(empty - expected), 0).astype(jnp.int32)


def warn_of_dead_bins(count: ArrayLike | None) -> None:
    """Warn if `count_dead_bins` found any in a single solve."""
    known = None if count is None else checks.known_value(count)
    if known is not None and known.ndim == 0 and known > 0:
        checks.warn(
            f"At least {known:,} bins that the model takes to be live look dead: they hold no "
            "counts where the fit expects some. That lowers the image. If they are gaps or dead "
            "detectors, give them efficiency=0 in tomography.emission, or weights=0.",
            ModelWarning,
        )


def check_counts(A: PyTree, y: Array, background: ArrayLike, name: str = "y") -> None:
    """Refuse negative counts, and warn of counts that were corrected or of a noisy background."""
    if (counts := checks.known_value(y)) is None:
        return
    requirement = "at least 0 (raw counts, not precorrected: randoms go in background)"
    checks.refuse_where(counts < 0, counts, name, requirement)
    if _is_emission(A) and not _are_counts(counts) and _is_noisy(counts):
        checks.warn(
            "y is noisy but not whole numbers, so it looks precorrected, and its noise is not "
            "Poisson. Give the raw counts. Attenuation and efficiencies belong in "
            "tomography.emission, and randoms and scatter in background.",
            ModelWarning,
        )
    mean = checks.known_value(background)
    if mean is not None and _are_counts(mean) and _is_noisy(mean):
        checks.warn(
            "background looks like raw delayed counts, but must be their mean. Their noise biases "
            "the image, most of all where they are 0. Smooth them first.",
            ModelWarning,
        )


def _is_whole(values: Array | np.ndarray) -> Array:
    return (abs(values - values.round()) <= 1e-6 * values).all()  # a few roundings in float32


def _are_counts(values: np.ndarray) -> bool:
    """Whether they are whole numbers, or whole multiples of the least that is not 0."""
    least = values.min(where=values > 0, initial=np.inf)
    # Any value is a multiple, to within rounding, of one that is small enough.
    multiples = values.max() < 1e5 * least and _is_whole(values / least)
    return bool(multiples or np.all(values == values.round()))


def _is_noisy(values: np.ndarray) -> bool:
    """Whether, along the last axis, values stand above both neighbours as often as noise does."""
    if values.ndim == 0 or values.size < _FEWEST:
        return False
    middle = values[..., 1:-1]
    peaks = (middle > values[..., :-2]) & (middle > values[..., 2:])
    # Noise makes a peak of a third of the bins, or of more of the few that are not 0.
    often = np.count_nonzero(peaks) > 0.25 * np.count_nonzero(middle)
    return bool(often) and np.ptp(middle[peaks]) > 0  # Peaks of one height are a mask.


def _is_emission(A: PyTree) -> bool:
    parts = jax.tree.leaves(A, is_leaf=lambda part: isinstance(part, Emission))
    return any(isinstance(part, Emission) for part in parts)
