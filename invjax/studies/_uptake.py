"""From the counts of a dynamic PET scan to the net uptake Ki, with its error bar."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax import kinetics, operators
from invjax._core import checks
from invjax._core.compiling import jit
from invjax.estimation import Estimator
from invjax.iterative import ART, Solution, iterate
from invjax.noise import Poisson
from invjax.problems import DynamicScan
from invjax.regularization import Fit, regularize
from invjax.rules import GCV, GML

_RELAXATION = 0.1
_MAX_SWEEPS = 100


class UptakeStudy(NamedTuple):
    """Each stage of `uptake_study`. The arrays have a leading axis of draws if the counts do.

    Attributes:
        images: The activity in each frame.
        choices: The strength or the sweep that the rule chose for each frame.
        curves, variances: Each region's mean activity, and its predicted variance.
        fit: The kinetic fit to `curves`, weighted by `1 / variances`.
        Ki, std: The net uptake per minute, and its deviation from counting noise.
        success: Whether the fit and the reconstruction of every frame succeeded.
    """

    images: Float[Array, "*draws frames size size"]
    choices: Float[Array, "*draws frames"]
    curves: Float[Array, "*draws regions frames"]
    variances: Float[Array, "*draws regions frames"]
    fit: kinetics.Fit
    Ki: Float[Array, "*draws regions"]
    std: Float[Array, "*draws regions"]
    success: Bool[Array, "*draws regions"]

    def scatter(self) -> Float[Array, " regions"]:
        """The sample deviation of Ki over the draws: what `std` predicts.

        Returns:
            One deviation for each region.

        Raises:
            ValueError: if the counts had fewer than two draws.
        """
        if self.Ki.ndim < 2 or len(self.Ki) < 2:
            raise ValueError("scatter needs counts with a leading axis of two or more draws.")
        return jnp.std(self.Ki, axis=0, ddof=1)


class _Frame(NamedTuple):
    x: Array
    choice: Array
    variances: Array
    success: Array


def uptake_study(
    scan: DynamicScan, counts: ArrayLike, *, rule: GML | GCV | None = None
) -> UptakeStudy:
    """Reconstruct each frame, predict the regions' variances, and fit kinetics weighted by them.

    A region's variance is `sum(counts * slope**2)`, where the slope is the derivative of its mean
    in the counts (Fessler 1995, eq. 11), at the chosen strength or sweep. Of the true parameters
    only the blood volume is used.

    Args:
        scan: From `dynamic_pet`.
        counts: Shaped like `scan.y`. With a leading axis of draws, each goes through the whole
            chain on its own, which is a Monte Carlo check of the error bar.
        rule: `GML()`, the default, chooses the strength of a penalty on differences between
            neighbours. `GCV()` stops ART.

    Returns:
        A named tuple of the stages: the `images`; the rule's `choices`; each region's `curves`
            and their `variances`; the kinetic `fit`; `Ki` per minute and its `std`; and `success`,
            which is False if any of them failed. With draws, `scatter()` is the deviation of Ki.
    """
    rule = GML() if rule is None else rule
    if not isinstance(rule, GML | GCV):
        raise TypeError(f"rule must be GML() or GCV(), not {rule!r}.")
    counts = checks.as_real(counts, "counts", scan.y.dtype)
    draws = counts.shape[:1] if counts.ndim == 4 else ()
    checks.check_shape(counts, (*draws, *scan.y.shape), "counts", "that of scan.y")
    checks.check_positive(counts, "counts", or_zero=True)

    solver = _factored(scan, counts, rule) if isinstance(rule, GML) else rule
    if draws:  # One at a time, so that any number of draws runs the same compiled program.
        each = [_reconstruct(scan, draw, solver) for draw in counts]
        stages = [jnp.asarray(np.stack(stage)) for stage in zip(*each, strict=True)]
    else:
        stages = _reconstruct(scan, counts, solver)
    images, choices, curves, variances, solved = stages

    fixed = {"vB": scan.params["vB"]}
    fit = kinetics.fit(
        scan.model, curves, scan.frames, scan.blood, weights=1 / variances, fixed=fixed
    )
    std = fit.std(noise_std=1.0)["Ki"]
    success = fit.success & solved
    return UptakeStudy(images, choices, curves, variances, fit, fit.params["Ki"], std, success)


def _roughness(A: operators.Operator) -> operators.Operator:
    return operators.stack([operators.difference(A.in_shape, axis=axis) for axis in (0, 1)])


def _factored(scan: DynamicScan, counts: Array, rule: GML) -> Fit:
    """A fit to the last frame, whose factorization serves all the others."""
    last = counts.reshape(-1, *scan.A.out_shape)[-1]
    return regularize(scan.A, last, penalty=_roughness(scan.A), strength=rule, engine="spectral")


def _regularized(scan: DynamicScan, factored: Fit, y: Array) -> _Frame:
    fit, J = factored.refit(y), _roughness(scan.A)

    def objective(x: Array, y: Array, strength: Array) -> Array:
        return jnp.sum((y - scan.A @ x) ** 2) + strength * jnp.sum((J @ x) ** 2)

    estimator = Estimator(objective, jnp.zeros_like(fit.x), preconditioner=lambda v: v)
    u = estimator.uncertainty(y, Poisson(), fit.strength, x=fit.x)
    return _Frame(fit.x, fit.strength, jax.vmap(u.variance)(scan.regions), fit.success & u.success)


def _stopped(scan: DynamicScan, rule: GCV, y: Array) -> _Frame:
    def regional_means(y: Array) -> tuple[Array, Solution]:
        art = ART(relaxation=_RELAXATION)
        sol = iterate(scan.A, y, art, stop=rule, x0="uniform", max_steps=_MAX_SWEEPS)
        return jnp.tensordot(scan.regions, sol.x), sol

    # An early stop minimises no objective, so the derivative goes through the sweeps.
    slopes, sol = jax.jacrev(regional_means, has_aux=True)(y)
    return _Frame(sol.x, sol.step, jnp.tensordot(slopes**2, y), sol.success)


@jit
def _reconstruct(scan: DynamicScan, counts: Array, solver: Fit | GCV) -> list[Array]:
    one_frame: Callable = _regularized if isinstance(solver, Fit) else _stopped
    found = jax.vmap(functools.partial(one_frame, scan, solver))(counts)
    images = found.x / scan.exposure[:, None, None]
    curves = jnp.einsum("rij,fij->rf", scan.regions, images)
    variances = found.variances.T / scan.exposure[None] ** 2
    return [images, found.choice, curves, variances, found.success.all(keepdims=True)]
