"""From the counts of a dynamic PET scan to the net uptake Ki, with its error bar."""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax import kinetics, operators
from invjax._core import checks
from invjax._core.compiling import jit
from invjax._core.precision import full_precision
from invjax._numerics import safe
from invjax.iterative import ART, CGLS, Solution, iterate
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

    def coverage(self, true: ArrayLike, *, level: float = 0.95) -> Float[Array, " regions"]:
        """How often the interval around Ki holds the true value. Unlike `scatter`, this sees bias.

        Args:
            true: each region's true Ki, such as `scan.Ki`.
            level: of the interval, which at 0.95 reaches 1.96 `std` to each side.

        Returns:
            For each region, the share of the draws. One without an error bar counts as a miss.

        Raises:
            ValueError: if `true` has the wrong shape, or `level` is not between 0 and 1.
        """
        true = checks.as_real(true, "true", self.Ki.dtype)
        checks.check_shape(true, self.Ki.shape[-1:], "true", "one for each region")
        checks.check_between(level, "level", 0, 1)
        reach = NormalDist().inv_cdf((1 + level) / 2) * jnp.atleast_2d(self.std)
        covered = jnp.abs(jnp.atleast_2d(self.Ki) - true[None]) <= reach
        return jnp.mean(covered.astype(true.dtype), axis=0)


class _Factored(NamedTuple):
    """What all frames share: a fit with its factorization, its weights W, and `rays`.

    Each region is the back-projection A'W q of its rays q, so its mean in an image x is q'W A x.
    """

    fit: Fit
    weights: Float[Array, "views detectors"]
    rays: Float[Array, "regions views detectors"]


class _Frame(NamedTuple):
    x: Array
    choice: Array
    variances: Array
    success: Array


@full_precision()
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
            chain, which is a Monte Carlo check of the error bar. They share only the rays' weights.
        rule: `GML()`, the default, chooses the strength of a penalty on differences between
            neighbours, in weighted least squares. It takes one SVD of the projector. `GCV()` stops
            ART.

    Returns:
        A named tuple of the stages: the `images`; the rule's `choices`; each region's `curves`
            and their `variances`; the kinetic `fit`; `Ki` per minute and its `std`; and `success`,
            which is False if any of them failed. With draws, `scatter()` is the deviation of Ki,
            and `coverage(scan.Ki)` says how often its interval holds the truth.

    Raises:
        ValueError: if the counts are negative, not finite or of the wrong shape.
        TypeError: for another rule.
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


def _smooth_prior(size: int, dtype: np.dtype) -> Float[np.ndarray, "pixels pixels"]:
    """The covariance that stands for the penalty |D x|^2 + mean(x^2), where D takes differences.

    As a prior it needs a plain SVD, which takes a third of the time of the generalized one. The
    second term is far too weak to move the image, and only makes the covariance finite.
    """
    line = np.diff(np.eye(size), axis=0)
    levels, vectors = np.linalg.eigh(line.T @ line)
    root = np.kron(vectors, vectors) / np.sqrt(np.add.outer(levels, levels).ravel() + size**-2.0)
    return (root @ root.T).astype(dtype)


def _ray_weights(counts: Float[Array, "frames views detectors"]) -> Float[Array, "views detectors"]:
    """The inverse variances of the rays, up to a factor that differs between the frames.

    Rays at the edge have far fewer counts than those in the middle. Unweighted, that makes the
    residuals look correlated. A weight that followed its own ray's noise would bias the image, so
    the counts are added over all frames and averaged over neighbouring views.
    """
    views = np.arange(counts.shape[1])
    near = np.abs(views[:, None] - views[None, :]) <= max(len(views) // 12, 1)
    mean = jnp.asarray(near / near.sum(axis=1, keepdims=True), counts.dtype) @ counts.sum(axis=0)
    # Rays that miss the head have no counts, and must not get an infinite weight.
    return 1 / (safe.divide(mean, mean.mean()) + 0.01)


def _factored(scan: DynamicScan, counts: Array, rule: GML) -> _Factored:
    """Fit the last frame of the first draw, whose factorization serves all the others."""
    first = counts.reshape(-1, *scan.y.shape)[0]
    weights, prior = _ray_weights(first), _smooth_prior(scan.A.in_shape[0], counts.dtype)
    fit = regularize(
        scan.A, first[-1], weights=weights, prior_covariance=prior, strength=rule, engine="spectral"
    )
    return _Factored(fit, weights, _rays(scan, jnp.sqrt(weights)))


@jit
def _rays(scan: DynamicScan, roots: Array) -> Array:
    """Solve A'W q = region. What the steps leave is detail that A hardly sees, and no fit keeps."""
    back, steps = (operators.diagonal(roots) @ scan.A).T, 30 * scan.A.in_shape[0]
    return jax.vmap(lambda r: iterate(back, r, CGLS(), max_steps=steps).x / roots)(scan.regions)


def _regularized(scan: DynamicScan, factored: _Factored, y: Array) -> _Frame:
    fit = factored.fit.refit(y)

    def slope(rays: Array) -> Array:
        # With A x = P y a region's mean is q'W P y. W P is symmetric, so its slope is W P q.
        return factored.weights * factored.fit.refit(rays, strength=fit.strength).fitted

    variances = jnp.tensordot(jax.vmap(slope)(factored.rays) ** 2, y)
    return _Frame(fit.x, fit.strength, variances, fit.success)


def _stopped(scan: DynamicScan, rule: GCV, y: Array) -> _Frame:
    def regional_means(y: Array) -> tuple[Array, Solution]:
        art = ART(relaxation=_RELAXATION)
        sol = iterate(scan.A, y, art, stop=rule, x0="uniform", max_steps=_MAX_SWEEPS)
        return jnp.tensordot(scan.regions, sol.x), sol

    # An early stop minimises no objective, so the derivative goes through the sweeps.
    slopes, sol = jax.jacrev(regional_means, has_aux=True)(y)
    return _Frame(sol.x, sol.step, jnp.tensordot(slopes**2, y), sol.success)


@jit
def _reconstruct(scan: DynamicScan, counts: Array, solver: _Factored | GCV) -> list[Array]:
    one_frame: Callable = _regularized if isinstance(solver, _Factored) else _stopped
    found = jax.vmap(functools.partial(one_frame, scan, solver))(counts)
    images = found.x / scan.exposure[:, None, None]
    curves = jnp.einsum("rij,fij->rf", scan.regions, images)
    variances = found.variances.T / scan.exposure[None] ** 2
    return [images, found.choice, curves, variances, found.success.all(keepdims=True)]
