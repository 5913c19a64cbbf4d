"""From a scanner's raw counts to what a fit takes: line integrals, and the mean of the randoms."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from invjax._core import checks
from invjax._core.result import ModelWarning
from invjax.tomography._geometry import on_host

# Below this many counts, a weighted logarithm is off by over 0.05. So large a share of bins may be.
_FEW_COUNTS, _SHARE_WITH_FEW = 10, 0.05
# No object lets this much more through than air does, in a tenth of the bins.
_BRIGHTER = 1.5
# The filter covers so many delayed counts, which leaves 5 % of noise, and is so many bins at least.
_COVERED, _NARROWEST = 400, 2.0


def line_integrals(
    counts: ArrayLike, flat: ArrayLike, *, dark: ArrayLike = 0.0, background: ArrayLike = 0.0
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The line integrals of attenuation that a transmission scan measures, and their weights.

    With `signal = counts - dark - background`, they are `-log(signal / (flat - dark))`. The weights
    are `signal**2 / (counts - dark)`, their inverse variances up to the detector's gain. Both are
    differentiable in every argument.

    Args:
        counts: measured with the object in place, in any unit.
        flat: the mean counts with no object. This and the next two broadcast to `counts`.
        dark: the detector's mean reading with no beam, which is part of `flat` too.
        background: the mean of the scatter and the randoms in `counts`.

    Returns:
        The integrals and the weights, both shaped like `counts`. Both are 0 where there is no
        signal, or where `flat` is not above `dark`, as in a dead detector.

    Raises:
        ValueError: for a wrong shape, a value that is negative or not finite, or a `flat` that is
            not above `dark` in most bins.

    Warns:
        ModelWarning: if the counts are so low that their logarithm is biased, or far above `flat`.

    Example:
        ```python
        import numpy as np
        from invjax import tomography as tomo

        y, weights = tomo.line_integrals([1100, 600, 100], flat=1100, dark=100)
        assert np.allclose(y, [0, np.log(2), 0]) and np.allclose(weights, [1000, 500, 0])
        ```
    """
    given = {"counts": counts, "flat": flat, "dark": dark, "background": background}
    dtype, shape = checks.working_dtype(*given.values()), np.shape(counts)
    measured, flat, dark, background = (
        jnp.asarray(_per_bin(checks.as_real(value, name, dtype), shape, name))
        for name, value in given.items()
    )
    blank, signal = flat - dark, measured - dark - background
    if checks.is_false(jnp.mean(blank > 0) >= 0.5):
        raise ValueError("flat is not above dark in most bins. Check that they are not swapped.")
    # Written so, a traced value that is NaN stays NaN, and the verb reports it.
    dead = (blank <= 0) | (signal <= 0)
    blank, signal, variance = (jnp.where(dead, 1, v) for v in (blank, signal, measured - dark))
    if (known := checks.known_value(jnp.stack([measured, signal, blank, ~dead]))) is not None:
        _warn_of_doubts(*known[:3, known[3] > 0])
    return jnp.log(blank / signal), jnp.where(dead, 0, signal * (signal / variance))


def _per_bin(values: Any, shape: checks.Shape, name: str) -> Any:
    checks.check_finite(values, name)
    checks.check_positive(values, name, or_zero=True)
    try:
        return (np if isinstance(values, np.ndarray) else jnp).broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to the counts' {shape}."
        ) from None


def _warn_of_doubts(counts: np.ndarray, signal: np.ndarray, blank: np.ndarray) -> None:
    few = np.count_nonzero(signal < _FEW_COUNTS)
    if few > _SHARE_WITH_FEW * counts.size and np.all(counts == counts.round()):
        checks.warn(
            f"{few / counts.size:.0%} of the bins have under {_FEW_COUNTS} counts. Their logarithm "
            "is biased, which lowers the image. Fit the counts themselves, with noise=Poisson().",
            ModelWarning,
        )
    if np.count_nonzero(signal > _BRIGHTER * blank) > counts.size / 10:
        checks.warn(
            "The counts are far above the flat field in many bins, so the image will be too low. "
            "Scale flat to the exposure of the scan.",
            ModelWarning,
        )


def randoms(delayed: ArrayLike, *, efficiency: ArrayLike = 1.0) -> Float[np.ndarray, "..."]:
    """The mean of a PET scan's randoms, from its delayed counts, to be given as `background`.

    It is `efficiency * smooth(delayed) / smooth(efficiency)`, so the gaps stay 0 and do not lower
    their neighbours. The filter is a Gaussian over the views and the bins of each slice. It is wide
    enough to cover 400 delayed counts, and its deviation is at least two bins. This runs on the
    host, so not under `jit` or `vmap`.

    Args:
        delayed: the raw delayed counts, of shape (views, detectors) or (slices, views, detectors).
        efficiency: of each bin, with 0 in the gaps. It broadcasts to `delayed`. It must not
            include the attenuation, which does not act on randoms.

    Returns:
        A float64 NumPy array, shaped like `delayed`.

    Raises:
        ValueError: for a wrong shape, or a value that is negative or not finite.

    Example:
        ```python
        import numpy as np
        from invjax import tomography as tomo

        delayed = np.random.default_rng(0).poisson(2.0, (60, 64))
        assert np.std(tomo.randoms(delayed)) < np.std(delayed) / 10
        ```
    """
    if np.ndim(delayed) not in (2, 3):
        raise ValueError(
            f"delayed must be a sinogram or a stack, but has shape {np.shape(delayed)}."
        )
    shape = np.shape(delayed)
    counts = _per_bin(on_host(delayed, "delayed"), shape, "delayed")
    chances = _per_bin(on_host(np.multiply(efficiency, 1.0), "efficiency"), shape, "efficiency")
    planes = (array.reshape(-1, *shape[-2:]) for array in (counts * (chances > 0), chances))
    return np.reshape([_smoothed(*pair) for pair in zip(*planes, strict=True)], shape)


def _smoothed(counts: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
    if not counts.any():
        return counts
    # A Gaussian of deviation s averages as 4 pi s^2 equal bins would.
    width = np.clip(math.sqrt(_COVERED / (4 * np.pi * counts.mean())), _NARROWEST, None)
    above, below = (
        scipy.ndimage.gaussian_filter(values, np.minimum(width, counts.shape))
        for values in (counts, efficiency)
    )
    return efficiency * above / np.where(below > 0, below, 1)
