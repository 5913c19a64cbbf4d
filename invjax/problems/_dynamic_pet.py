"""A simulated dynamic PET scan."""

import math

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
# The field in mm, water's attenuation per mm, and F-18's half-life in seconds.
_FIELD, _WATER, _HALF_LIFE = 200.0, 0.0096, 6586.2
_SCATTER, _RANDOMS = 0.2, 0.15  # shares of all counts


class DynamicScan(eqx.Module):
    """Frames of a PET scan, with the kinetics behind them.

    Attributes:
        A: The projector of one frame.
        x: The true activity in each frame.
        y: The mean counts, `exposure * (A @ x) + background` in each frame: draw Poisson data from
            them.
        exposure: The scanner's sensitivity times each frame's duration and its decay.
        regions: For each tissue, weights that add up to 1 over an area well inside it.
        names: Of the tissues.
        model, params, frames, blood: The arguments of `kinetics.simulate` for the tissues.
        Ki: The true net uptake of each tissue, per minute.
        scanner: A times that sensitivity. It gives counts a second, as `kinetics.reconstruct` asks.
        background: The mean counts of scatter and randoms.
        half_life: Of the isotope, in seconds. It is infinite if there is no decay.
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
    scanner: Operator
    background: Float[Array, "frames views detectors"]
    half_life: float = eqx.field(static=True)


def dynamic_pet(size: int = 24, *, counts: float = 3e6, physics: bool = False) -> DynamicScan:
    """An hour's scan in 13 frames, of a head of `size` by `size` pixels that traps its tracer.

    Three tissues follow the irreversible two-tissue model, with rates like those of FDG and 5 % of
    blood. The mean counts add up to `counts`.

    Args:
        size: the pixels along each side, at least 8.
        counts: the sum of the mean counts over all frames.
        physics: whether the scan has F-18's decay, attenuation, detectors that differ and have
            gaps, 20 % scatter and 15 % randoms. A is then from `tomography.emission`, on a field of
            200 mm. Without it, A is a stored matrix of strip integrals.

    Returns:
        The scan: the projector `A`; each frame's activity `x`, mean counts `y` and `exposure`; the
            tissues' `names`, `regions` and true `Ki`; and the `model`, `params`, `frames` and
            `blood` that made them; and the `scanner`, `background` and `half_life` that
            `kinetics.reconstruct` takes.
    """
    size = checks.as_count(size, "size", minimum=8)
    checks.check_positive(counts, "counts")
    checks.check_choice(physics, (False, True), "physics")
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

    A = _scanner(size, tissues.sum(axis=0), dtype) if physics else _strips(size)
    half_life, decayed = _HALF_LIFE if physics else math.inf, _SECONDS
    if physics:
        left = np.exp2(-np.append(0, np.cumsum(_SECONDS)) / half_life)
        decayed = -np.diff(left) * half_life / np.log(2)
    # A ray that grazes the head may round to just below 0.
    trues = decayed[:, None, None] * np.asarray(jax.vmap(lambda image: A @ image)(x)).clip(0)
    background = _scatter_and_randoms(A, trues) if physics else np.zeros_like(trues)
    sensitivity = float(counts / np.sum(trues + background))
    y, background, exposure = (
        jnp.asarray(sensitivity * array, dtype)
        for array in (trues + background, background, decayed)
    )
    return DynamicScan(
        A=A,
        x=x,
        y=y,
        exposure=exposure,
        regions=jnp.asarray(regions, dtype),
        names=_NAMES,
        model=model,
        params=params,
        frames=frames,
        blood=blood,
        Ki=model.derived(params)["Ki"],
        scanner=sensitivity * A,
        background=background,
        half_life=half_life,
    )


def _geometry(size: int, spacing: float) -> tomography.ParallelBeam:
    angles = np.linspace(0, np.pi, 3 * size // 2, endpoint=False)
    return tomography.ParallelBeam(
        angles, detectors=size + 2, spacing=spacing, center=(size + 1) / 2
    )


def _strips(size: int) -> Operator:
    return tomography.projector(_geometry(size, 1.0), (size, size), model="strip")


def _scanner(size: int, head: np.ndarray, dtype: np.dtype) -> Operator:
    geometry = _geometry(size, _FIELD / size)
    views, bins = np.indices(geometry.shape)
    efficiency = ((views + bins) % 9 > 0) * (1 + 0.1 * np.cos(views + 2 * bins))
    return tomography.emission(
        geometry,
        (size, size),
        pixel_size=_FIELD / size,
        attenuation=(_WATER * head).astype(dtype),
        efficiency=efficiency.astype(dtype),
    )


def _scatter_and_randoms(A: Operator, trues: np.ndarray) -> np.ndarray:
    """Scatter is a wide blur of each view. Randoms are flat, and follow the rate of true counts."""
    live = np.asarray(A @ np.ones(A.in_shape, np.float32))[None] > 0
    bins = np.linspace(0, 1, trues.shape[-1])
    scatter = live * (trues @ np.exp(-(((bins[:, None] - bins) / 0.25) ** 2) / 2))
    randoms = live * trues.sum(axis=(1, 2), keepdims=True)
    total = trues.sum() / (1 - _SCATTER - _RANDOMS)
    return total * (_SCATTER * scatter / scatter.sum() + _RANDOMS * randoms / randoms.sum())


def _ellipses(rows: tuple[tuple[float, ...], ...], size: int) -> np.ndarray:
    phantoms = (tomography.Phantom(np.array([[1, *row, 0]])) for row in rows)
    return np.array([phantom.image((size, size), pixel_size=1 / size) for phantom in phantoms])
