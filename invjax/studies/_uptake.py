"""From the counts of a dynamic PET scan to the net uptake Ki with its error bar, by two routes."""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax import kinetics
from invjax._core import checks
from invjax._core.compiling import jit
from invjax._core.precision import full_precision
from invjax._core.progress import progress
from invjax.iterative import MLEM, Solution, iterate
from invjax.noise import Poisson
from invjax.penalties import Smoothness
from invjax.problems import DynamicScan
from invjax.regularization import regularize
from invjax.rules import GCV, GML, UnbiasedRisk

_MAX_STEPS = 1000
_T_STAR = 20  # minutes


class MapStudy(NamedTuple):
    """The result of `map_study`. The arrays have a leading axis of draws if the counts do.

    Attributes:
        maps: The `kinetics.Maps` of the first draw.
        Ki, std: Each region's net uptake per minute, and its deviation from counting noise.
        success: Whether the maps and the region's error bar were found.
    """

    maps: kinetics.Maps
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
        return _scatter(self.Ki)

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
        return _coverage(self.Ki, self.std, true, level)


class UptakeStudy(NamedTuple):
    """Each stage of `uptake_study`. The arrays have a leading axis of draws if the counts do.

    Attributes:
        images: The activity in each frame.
        choices: The strength or the step that the rule chose for each frame.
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
        return _scatter(self.Ki)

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
        return _coverage(self.Ki, self.std, true, level)


@full_precision()
def map_study(scan: DynamicScan, counts: ArrayLike) -> MapStudy:
    """Find Patlak maps straight from the counts, and each region's Ki with its error bar.

    It calls `kinetics.reconstruct` with a t* of 20 minutes, and then `propagate`. Patlak's slope is
    per volume of tissue and blood, so Ki is that slope over `1 - vB`. Of the true parameters only
    that blood volume is used.

    Args:
        scan: From `dynamic_pet`.
        counts: Shaped like `scan.y`. With a leading axis of draws, each has its own maps and
            strengths, which is a Monte Carlo check of the error bar.

    Returns:
        A named tuple of the first draw's `maps`; each region's `Ki` per minute and its `std`; and
            `success`. With draws, `scatter()` is the deviation of Ki, and `coverage(scan.Ki)` says
            how often its interval holds the truth.

    Raises:
        ValueError: if the counts are negative, not finite or of the wrong shape.
    """
    counts = _as_counts(scan, counts)
    patlak = kinetics.Patlak(_T_STAR, unit="min")  # type: ignore[arg-type, call-arg]
    given: dict[str, Any] = {"background": scan.background, "half_life": scan.half_life}
    first: list[kinetics.Maps] = []

    def uptake(params: dict[str, Array]) -> Array:
        return jnp.tensordot(scan.regions, params["Ki"]) / (1 - scan.params["vB"])

    def one(y: Array) -> list[Array]:
        maps = kinetics.reconstruct(patlak, scan.scanner, y, scan.frames, scan.blood, **given)
        first[:] = first or [maps]
        Ki, std = maps.propagate(uptake, bias="remove")
        return [Ki, std, maps.success & jnp.isfinite(std)]

    Ki, std, success = _each_draw(one, counts)
    return MapStudy(first[0], Ki, std, success)


@full_precision()
def uptake_study(
    scan: DynamicScan, counts: ArrayLike, *, rule: UnbiasedRisk | GML | GCV | None = None
) -> UptakeStudy:
    """Reconstruct each frame, predict the regions' variances, and fit kinetics weighted by them.

    A region's variance follows from the derivative of its mean in the counts (Fessler 1995,
    eq. 11), at the chosen strength or step. Of the true parameters only the blood volume is used.

    Args:
        scan: From `dynamic_pet`.
        counts: Shaped like `scan.y`. With a leading axis of draws, each goes through the whole
            chain, which is a Monte Carlo check of the error bar.
        rule: `GCV()`, the default, stops MLEM. `UnbiasedRisk()` or `GML()` chooses the strength of
            `Smoothness()` in a Poisson fit by `regularize`, which takes far longer.

    Returns:
        A named tuple of the stages: the `images`; the rule's `choices`; each region's `curves`
            and their `variances`; the kinetic `fit`; `Ki` per minute and its `std`; and `success`,
            which is False if any of them failed. With draws, `scatter()` is the deviation of Ki,
            and `coverage(scan.Ki)` says how often its interval holds the truth.

    Raises:
        ValueError: if the counts are negative, not finite or of the wrong shape.
        TypeError: for another rule.
    """
    rule = GCV() if rule is None else rule
    if not isinstance(rule, UnbiasedRisk | GML | GCV):
        raise TypeError(f"rule must be GCV(), UnbiasedRisk() or GML(), not {rule!r}.")
    stages = _each_draw(functools.partial(_by_frames, scan, rule), _as_counts(scan, counts))
    images, choices, curves, variances, solved = stages

    fixed = {"vB": scan.params["vB"]}
    fit = kinetics.fit(
        scan.model, curves, scan.frames, scan.blood, weights=1 / variances, fixed=fixed
    )
    std = fit.std(noise_std=1.0)["Ki"]
    success = fit.success & solved
    return UptakeStudy(images, choices, curves, variances, fit, fit.params["Ki"], std, success)


class _Frame(NamedTuple):
    x: Array
    choice: Array
    variances: Array
    success: Array


def _penalized(scan: DynamicScan, rule: UnbiasedRisk | GML, y: Array, background: Array) -> _Frame:
    fit = regularize(
        scan.A, y, noise=Poisson(), background=background, penalty=Smoothness(), strength=rule
    )
    std = fit.propagate(lambda x: jnp.tensordot(scan.regions, x))[1]
    return _Frame(fit.x, fit.strength, std**2, fit.success)


@jit
def _stopped(scan: DynamicScan, rule: GCV, y: Array, background: Array) -> _Frame:
    def regional_means(y: Array) -> tuple[Array, Solution]:
        sol = iterate(scan.A, y, MLEM(background=background), stop=rule, max_steps=_MAX_STEPS)
        return jnp.tensordot(scan.regions, sol.x), sol

    # An early stop minimises no objective, so the derivative goes through the steps.
    slopes, sol = jax.jacrev(regional_means, has_aux=True)(y)
    return _Frame(sol.x, sol.step, jnp.tensordot(slopes**2, y), sol.success)


def _by_frames(scan: DynamicScan, rule: UnbiasedRisk | GML | GCV, counts: Array) -> list[Array]:
    one: Callable = _stopped if isinstance(rule, GCV) else _penalized
    each = [one(scan, rule, *frame) for frame in zip(counts, scan.background, strict=True)]
    found = jax.tree.map(lambda *parts: jnp.stack(parts), *each)
    images = found.x / scan.exposure[:, None, None]
    curves = jnp.einsum("rij,fij->rf", scan.regions, images)
    variances = found.variances.T / scan.exposure[None] ** 2
    return [images, found.choice, curves, variances, found.success.all(keepdims=True)]


def _as_counts(scan: DynamicScan, counts: ArrayLike) -> Array:
    counts = checks.as_real(counts, "counts", scan.y.dtype)
    draws = counts.shape[:1] if counts.ndim == 4 else ()
    checks.check_shape(counts, (*draws, *scan.y.shape), "counts", "that of scan.y")
    checks.check_positive(counts, "counts", or_zero=True)
    return counts


def _each_draw(function: Callable[[Array], list[Array]], counts: Array) -> list[Array]:
    """One at a time, so that any number of draws runs the same compiled programs."""
    if counts.ndim == 3:
        return function(counts)
    draws = progress(counts, "Simulated scans", unless_traced=counts)
    each = [jax.block_until_ready(function(draw)) for draw in draws]
    return [jnp.stack(stage) for stage in zip(*each, strict=True)]


def _scatter(Ki: Array) -> Array:
    if Ki.ndim < 2 or len(Ki) < 2:
        raise ValueError("scatter needs counts with a leading axis of two or more draws.")
    return jnp.std(Ki, axis=0, ddof=1)


def _coverage(Ki: Array, std: Array, true: ArrayLike, level: float) -> Array:
    true = checks.as_real(true, "true", Ki.dtype)
    checks.check_shape(true, Ki.shape[-1:], "true", "one for each region")
    checks.check_between(level, "level", 0, 1)
    reach = NormalDist().inv_cdf((1 + level) / 2) * jnp.atleast_2d(std)
    covered = jnp.abs(jnp.atleast_2d(Ki) - true[None]) <= reach
    return jnp.mean(covered.astype(true.dtype), axis=0)
