"""A simulated dynamic PET scan."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from invjax import kinetics, tomography
from invjax._core import checks
from invjax.operators import Operator

_SECONDS = np.repeat([30.0, 90, 300, 600], [4, 2, 3, 4])
_NAMES = ("white matter", "grey matter", "tumour")
_RATES = {"K1": (0.054, 0.102, 0.12), "k2": (0.109, 0.13, 0.15), "k3": (0.045, 0.062, 0.12)}
# Half axes and centres, as shares of the image's side: the head, and the two discs inside it.
_TISSUES = ((0.47, 0.44, 0, 0), (0.17, 0.17, -0.17, 0.16), (0.15, 0.15, 0.2, -0.12))
_REGIONS = ((0.1, 0.1, -0.16, -0.2), (0.1, 0.1, -0.17, 0.16), (0.08, 0.08, 0.2, -0.12))


class DynamicScan(eqx.Module):
    """Frames of a PET scan, with the kinetics behind them.

    Attributes:
        A: The projector of one frame.
        x: The true activity in each frame.
        y: The mean counts, `exposure * (A @ x)` in each frame: draw Poisson data from them.
        exposure: The scanner's sensitivity times each frame's duration.
        regions: For each tissue, weights that add up to 1 over an area well inside it.
        names: Of the tissues.
        model, params, frames, blood: The arguments of `kinetics.simulate` for the tissues.
        Ki: The true net uptake of each tissue, per minute.
    """

    A: Operator
    x: Float[Array, "frames size size"]
    y: Float[Array, "frames views detectors"]
    exposure: Float[Array, " frames"]
    regions: Float[Array, "regions size size"]
    names: tuple[str, ...] = eqx.field(static=True)
    model: kinetics.Model
    params: dict[str, Array]
    frames: kinetics.Frames
    blood: kinetics.Blood
    Ki: Float[Array, " regions"]


def dynamic_pet(size: int = 24, *, counts: float = 3e6) -> DynamicScan:
    """An hour's scan in 13 frames, of a head of `size` by `size` pixels that traps its tracer.

    Three tissues follow the irreversible two-tissue model, with rates like those of FDG and 5 % of
    blood. The mean counts add up to `counts`. There is no decay, attenuation or scatter.

    Args:
        size: the pixels along each side, at least 8.
        counts: the sum of the mean counts over all frames.

    Returns:
        The scan: the projector `A`; each frame's activity `x`, mean counts `y` and `exposure`; the
            tissues' `names`, `regions` and true `Ki`; and the `model`, `params`, `frames` and
            `blood` that made them.
    """
    size = checks.as_count(size, "size", minimum=8)
    checks.check_positive(counts, "counts")
    dtype = checks.default_float()
    seconds = _SECONDS.astype(dtype)
    frames = kinetics.Frames(np.cumsum(seconds) - seconds, seconds, unit="s")
    minutes = np.append(0, np.geomspace(0.05, 60, 40)).astype(dtype)
    tail = 20 * np.exp(-0.12 * minutes) + 20 * np.exp(-0.01 * minutes)
    blood = kinetics.Blood(minutes, tail + (800 * minutes - 40) * np.exp(-4 * minutes), unit="min")
    model = kinetics.TwoTissue(irreversible=True)
    params = {name: jnp.asarray(rates, dtype) for name, rates in _RATES.items()}
    params["vB"] = jnp.asarray(0.05, dtype)
    curves = np.asarray(kinetics.simulate(model, params, frames, blood))

    tissues, regions = _ellipses(_TISSUES, size), _ellipses(_REGIONS, size)
    tissues[0] -= tissues[1] + tissues[2]
    regions /= regions.sum(axis=(1, 2), keepdims=True)
    x = jnp.asarray(np.einsum("rf,rij->fij", curves, tissues))

    angles = np.linspace(0, np.pi, 3 * size // 2, endpoint=False)
    geometry = tomography.ParallelBeam(
        angles, detectors=size + 2, spacing=1.0, center=(size + 1) / 2
    )
    A = tomography.projector(geometry, (size, size), model="strip")
    rates = np.asarray(jax.vmap(lambda image: A @ image)(x))
    exposure = _SECONDS * counts / (_SECONDS @ rates.sum(axis=(1, 2)))
    y, exposure, weights = (
        jnp.asarray(array, dtype) for array in (exposure[:, None, None] * rates, exposure, regions)
    )
    Ki = model.derived(params)["Ki"]
    return DynamicScan(A, x, y, exposure, weights, _NAMES, model, params, frames, blood, Ki)


def _ellipses(rows: tuple[tuple[float, ...], ...], size: int) -> np.ndarray:
    phantoms = (tomography.Phantom(np.array([[1, *row, 0]])) for row in rows)
    return np.array([phantom.image((size, size), pixel_size=1 / size) for phantom in phantoms])
