"""Whether the blood is aligned in time with the tissue.

The mean of any compartment curves is a sum, with no negative term, of whole blood and of plasma
filtered by decaying exponentials (Cunningham and Jones, 1993). So non-negative least squares on
such curves tests a delay without knowing the model. It runs in NumPy, on the first minutes of one
curve, so that it adds nothing to compile and next to nothing to a fit.
"""

from typing import Any

import jax
import numpy as np
import scipy

from invjax.kinetics.inputs import Blood, Frames

_EARLY = 600.0  # seconds
_RATES = np.append(0, np.geomspace(0.03, 1.5, 8)) / 60  # per second
_REACH, _COARSE = 90, 6  # seconds
_FEWEST_FRAMES = 8
# Another delay is clearly better if it is so many seconds away, with so large an F statistic for
# its one more parameter. Small shifts need more, because dispersion alone can cause them.
_CLEAR = ((8, 20), (5, 200))


def better_delay(
    curve: np.ndarray,
    weights: np.ndarray,
    frames: Frames,
    blood: Blood,
    delay: float,
    dispersion: float = 0.0,
) -> float:
    """The delay that suits the curve best, if it is clearly better than `delay`, or else NaN."""
    frames = jax.tree.map(lambda a: np.asarray(a, float), frames)
    used = (weights > 0) & (frames.mid < _EARLY)
    if used.sum() < _FEWEST_FRAMES or not np.any(curve[used] > 0):
        return np.nan
    roots = np.sqrt(weights[used] / weights[used].max())
    y = roots * curve[used] / curve[used].max()
    # An instant is taken as a frame of one second.
    edges = np.stack(
        [frames.mid - 0.5, frames.mid + 0.5]
        if frames.duration is None
        else [frames.start, frames.end]
    )[:, used]
    areas = _areas(blood, dispersion, min(edges.max() - delay + _REACH + _COARSE, 10 * _EARLY))

    def misfits(delays: np.ndarray) -> list[tuple[float, int, float]]:
        time = np.clip(edges[None] - delays[:, None, None], 0, len(areas) - 1.001)
        whole = time.astype(int)
        at = areas[whole] + (time - whole)[..., None] * (areas[whole + 1] - areas[whole])
        columns = (at[:, 1] - at[:, 0]) * (roots / (edges[1] - edges[0]))[:, None]
        columns /= np.abs(columns).max(axis=(0, 1)) + 1e-300
        fits = [scipy.optimize.nnls(matrix, y, maxiter=1000) for matrix in columns]
        return [(norm**2, int(np.sum(x > 0)), d) for (x, norm), d in zip(fits, delays, strict=True)]

    coarse = misfits(delay + np.arange(-_REACH, _REACH + 1.0, _COARSE))
    given = coarse[len(coarse) // 2][0]
    best, terms, found = min(misfits(min(coarse)[2] + np.arange(-4.0, 5)))
    # The floor is the accuracy of the few rates, which exact data would otherwise expose.
    noise = best / max(used.sum() - terms - 1, 1) + (2e-3 * np.abs(y).max()) ** 2
    clear = any(abs(found - delay) >= shift and given - best >= f * noise for shift, f in _CLEAR)
    return found if clear else np.nan


def misses_the_rise(values: Any, used: Any) -> Any:
    """Whether a curve is well on its way up in its first used frame. It takes NumPy or JAX."""
    rank, where = used.cumsum(), values.__array_namespace__().where
    first, early = (where(used & (rank <= count), values, 0).max() for count in (1, 4))
    return first > 0.3 * early


def _areas(blood: Blood, dispersion: float, last: float) -> np.ndarray:
    """At every second, the integrals of whole blood and of the plasma filtered at each rate."""
    time, middles = np.asarray(blood.time, float), np.arange(max(last, 2)) + 0.5
    rise = int(time[0] > 0)
    plasma, whole = (
        np.interp(middles, np.pad(time, (rise, 0)), np.pad(np.asarray(values, float), (rise, 0)))
        for values in (blood.plasma, blood.whole_blood)
    )
    if dispersion:
        plasma, whole = (values + dispersion * np.gradient(values) for values in (plasma, whole))
    growth = np.exp(np.outer(middles, _RATES))
    filtered = np.cumsum(growth * plasma[:, None], axis=0) / growth - plasma[:, None] / 2
    return np.pad(np.cumsum(np.column_stack([whole, filtered]), axis=0), ((1, 0), (0, 0)))
