"""`Uncertainty`: the covariance, deviations and bias of an estimate."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ClassVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from invjax._core.checks import as_count, as_key, known_value, warn
from invjax._core.compiling import jit
from invjax._core.layout import as_arrays, check_finite_leaves
from invjax._core.memory import check_fits
from invjax._core.result import ModelWarning, Result, SolveWarning, warn_if_failed
from invjax._core.status import Status, first_status
from invjax._numerics import safe
from invjax._numerics.linear import probes
from invjax._numerics.minimize.implicit import where_ok
from invjax._numerics.trees import constant
from invjax.estimation._problem import Options, Problem
from invjax.estimation.errors import _linear
from invjax.estimation.errors._correlation import THRESHOLD, correlation_score
from invjax.estimation.errors._linear import Point
from invjax.estimation.errors._monte_carlo import MonteCarloCheck, constrained_samples, monte_carlo
from invjax.estimation.solving._judge import Found
from invjax.noise import Gaussian, Noise


class BoundFlag(enum.IntEnum):
    """Where an unknown lies, and so how far to trust its deviation."""

    INTERIOR = 0  # More than three deviations from a bound: the deviation holds.
    NEAR = 1  # Noise often takes it to the bound: the deviation is likely too large.
    ON = 2  # It has no linear deviation: use `Uncertainty.sample`.


class Uncertainty(Result):
    """The moments of an estimate `x`, from its objective alone (Fessler, 1995).

    With H the Hessian in x, -B the derivative of the gradient in the data and K their covariance,
    the estimate's covariance is H^-1 B K B' H^-1 (equation 10). Unlike the paper, H is taken over
    the unknowns that are off their bounds; the others get NaN. Unless `success`, everything is NaN.

    All but `sample` and `monte_carlo` are differentiable in y, `args` and the noise model.
    """

    x: PyTree
    correlation_score: Float[Array, "..."]
    _point: Point
    _options: Options

    _shown: ClassVar[tuple[str, ...]] = ("x", "noise_std")

    @property
    def noise_std(self) -> Array | None:
        """The noise level taken from the residual, or None if a noise model was given."""
        noise: Any = self._point.noise
        if self._point.problem.offset is None:
            return None
        return jnp.where(self.success, noise.std / self._point.problem.units.gain, jnp.nan)

    @property
    def correlated_noise(self) -> Bool[Array, "..."]:
        """Whether `correlation_score` is too high for independent noise, at a level of 1 %."""
        return self.correlation_score > THRESHOLD

    def covariance(self) -> Float[Array, "n n"]:
        """The full covariance of the flattened x, at two solves for each unknown."""
        n = self._point.problem.x_layout.size
        check_fits(
            3 * n**2 * self._point.x.dtype.itemsize,
            f"The {n:,} x {n:,} covariance, with two working copies,",
            "Use variance(region) or std(probes=32).",
        )
        matrix = self._run(_linear.covariance)
        self._warn_if_lost(jnp.diagonal(matrix), self._point.free)
        return matrix

    def variance(self, region: PyTree) -> Float[Array, ""]:
        """The variance of sum(region * x), by one solve (equation 11).

        `region` is shaped like x. Unknowns on a bound count as constant, and a region that holds
        no others gives NaN. Under `jax.vmap`, regions share each pass over the data.
        """
        weights = self._flat(region, "region")
        variance = self._run(_linear.variance, weights)
        self._warn_if_lost(variance, jnp.any((weights != 0) & self._point.free))
        return variance

    def std(
        self,
        *,
        probes: int | None = None,
        key: PRNGKeyArray | None = None,
        smooth: bool = True,
        with_error: bool = False,
    ) -> PyTree:
        """The standard deviation of each unknown, shaped like x, and NaN on a bound.

        Args:
            probes: None is exact, at one solve for each unknown. A number takes that many solves,
                for a relative error of up to 1 / sqrt(2 probes).
            key: For the probes.
            smooth: Whether a probed map of two or more axes is averaged over neighbours, where and
                as far as the probes show them to agree. False gives the unbiased variances.
            with_error: Also return the standard error, which is 0 if exact.
        """
        return self._estimate(
            _linear.exact_std, _linear.probed_std, probes, key, with_error, smooth
        )

    def bias(
        self,
        *,
        probes: int | None = None,
        key: PRNGKeyArray | None = None,
        with_error: bool = False,
    ) -> PyTree:
        """The estimate's mean minus `x`, to second order in the noise (equation 5).

        Exact, it takes one solve for each datum. With `probes` it takes two for each, and converges
        slowly, so look at the error. The options are those of `std`.
        """
        return self._estimate(_linear.exact_bias, _linear.probed_bias, probes, key, with_error)

    def impulse_response(
        self, impulse: PyTree, mean: Callable[[PyTree], PyTree], *, at: PyTree = None
    ) -> PyTree:
        """How the estimate responds to a small change `impulse` of the true object, by one solve.

        This is the local impulse response of Fessler and Rogers (1996). `mean(x)` gives the mean of
        the data for an object x, and is differentiated at the true object `at` (by default `x`).
        Unknowns on a bound do not respond.
        """
        problem = self._point.problem
        origin = self._point.x * problem.units.x if at is None else self._flat(at, "at")
        origin, impulse = map(problem.x_layout.unflatten, (origin, self._flat(impulse, "impulse")))
        change = jax.jvp(mean, (origin,), (impulse,))[1]
        problem.y_layout.match(change, "what mean returns", "y")
        change = problem.y_layout.flatten(as_arrays(change, "mean", problem.y.dtype))
        response = self._run(_linear.impulse_response, change)
        self._warn_if_lost(response, self._point.free)
        return problem.for_user(response)

    def flags(self, std: PyTree = None) -> PyTree:
        """A `BoundFlag` for each unknown, as integers shaped like x.

        `std` is a map that you already have. By default it is exact for a small problem, and from
        32 probes for a matrix-free one. After a failure no unknown is `INTERIOR`.
        """
        point, problem = self._point, self._point.problem
        if std is None:
            std = self.std(probes=None if problem.dense else 32)
        std = as_arrays(std, "std", point.x.dtype, like=self.x)
        problem.x_layout.match(std, "std", "x")
        room = jnp.minimum(point.x - problem.bounds["lower"], problem.bounds["upper"] - point.x)
        clear = room * problem.units.x > 3 * problem.x_layout.flatten(std)
        flags = jnp.where(clear, int(BoundFlag.INTERIOR), int(BoundFlag.NEAR))
        flags = jnp.where(room <= 0, int(BoundFlag.ON), flags)
        return problem.x_layout.unflatten(flags.astype(jnp.int8))

    def sample(self, *, draws: int = 100, key: PRNGKeyArray | None = None) -> PyTree:
        """Samples of the estimate that honour the bounds, like x with a leading axis of `draws`.

        Each minimises the quadratic model of the objective for one draw of the noise, by one
        bounded solve. Their deviation, quantiles and share on a bound hold where `std` does not.
        """
        draws, point = as_count(draws, "draws"), self._sampled("sample")
        check_fits(2 * draws * point.x.nbytes, f"Keeping {draws:,} samples", "Take fewer draws.")
        samples = self._run(constrained_samples, as_key(key), draws, point=point)
        self._warn_if_lost(samples, True)
        return point.problem.for_user(samples)

    def monte_carlo(self, *, draws: int = 100, key: PRNGKeyArray | None = None) -> MonteCarloCheck:
        """Test the approximation: run the estimator itself on noisy data, starting from `x`."""
        point, draws = self._sampled("monte_carlo"), as_count(draws, "draws", minimum=3)
        check = monte_carlo(point, self._options, self._code, as_key(key), draws)
        warn_if_failed(check, "A solve in monte_carlo")
        return check

    def _single(self) -> Point:
        if np.ndim(self._code) > 0:
            raise ValueError(
                "This Uncertainty is a batch. Call its methods inside the function given to "
                "jax.vmap, as in jax.vmap(lambda y: est.uncertainty(y, noise).std())."
            )
        return self._point

    def _sampled(self, name: str) -> Point:
        return eqxi.nondifferentiable(self._single(), name=f"Uncertainty.{name}")

    def _run(self, function: Callable, *arguments: Any, point: Point | None = None) -> Any:
        return _run(function, self._single() if point is None else point, self.success, *arguments)

    def _flat(self, tree: PyTree, name: str) -> Array:
        layout, tree = (
            self._point.problem.x_layout,
            as_arrays(tree, name, self._point.x.dtype, like=self.x),
        )
        layout.match(tree, name, "x")
        check_finite_leaves(tree, name)
        return layout.flatten(tree)

    def _estimate(
        self, exact: Callable, probed: Callable, probes: Any, key: Any, with_error: bool, *more: Any
    ) -> PyTree:
        if probes is not None:
            value, error = self._run(probed, as_key(key), as_count(probes, "probes", 2), *more)
        elif key is not None:
            raise ValueError("key is for probes, and the exact answer uses none. Give probes too.")
        else:
            value = self._run(exact)
            error = 0 * value if with_error else value
        self._warn_if_lost(value, self._point.free)
        unflatten = self._point.problem.for_user
        return (unflatten(value), unflatten(error)) if with_error else unflatten(value)

    def _warn_if_lost(self, values: Array, wanted: ArrayLike) -> None:
        """Warn of NaN that neither the status nor a bound explains."""
        success, known, mask = map(known_value, (self.success, values, wanted))
        if success and known is not None and mask is not None and np.any(np.isnan(known) & mask):
            warn(f"The result holds NaN. {Status.LINEAR_SOLVE_FAILED.message}", SolveWarning)


@jit
def _run(function: Callable, point: Point, ok: Array, *arguments: Any) -> Any:
    return where_ok(lambda inputs: function(*inputs), (point, *arguments), ok)


def _classical(inputs: tuple[Problem, Array]) -> tuple[Array, Array]:
    problem, x = inputs
    residual = problem.residual(x)
    freedom = (residual.size - jnp.sum(problem.inside(x))).astype(x.dtype)
    return residual, safe.norm(residual) / jnp.sqrt(freedom)


@jit
def _assess(problem: Problem, found: Found, noise: Noise | None, valid: ArrayLike) -> tuple:
    """The status, the free set, the score of correlation, and whether the data have any effect.

    With no noise model, the last item holds the residual and its noise.
    """
    ok, inside = found.code == int(Status.SUCCESS), problem.inside(found.x)
    fixed, x = constant((problem, found.x))
    classical, unread = None, jnp.asarray(False)
    if noise is None:
        offset, level = where_ok(_classical, (problem, found.x), ok)
        classical = offset, Gaussian(jnp.where(jnp.isfinite(level), level, 0))
        valid = jnp.sum(inside) < offset.size
    else:
        change = safe.magnitude(fixed.y) * probes.irregular(fixed.y.size, x.dtype)
        unread = ok & jnp.all(fixed.coupling(x)(change) == 0)
    code = first_status(
        (found.code == int(Status.NON_FINITE_INPUT), found.code),
        (~jnp.asarray(valid) | unread, Status.INVALID_INPUT),
        otherwise=found.code,
    )
    ok, score = code == int(Status.SUCCESS), jnp.full((), jnp.nan, x.dtype)
    if problem.least_squares:
        score = jnp.where(ok, correlation_score(fixed, x, inside, constant(noise)), score)
    return code, inside & ok, score, unread, classical


def assess(
    problem: Problem,
    found: Found,
    x: PyTree,
    noise: Noise | None,
    valid: ArrayLike | None,
    options: Options,
) -> Uncertainty:
    """The uncertainty of an answer. With no noise model it is the classical one."""
    code, free, score, unread, classical = _assess(problem, found, noise, valid)
    if noise is None:
        # Data that the fit matches exactly have H = J'J and B = J', so equation 10 with white noise
        # on them is the classical formula.
        offset, noise = classical
        problem = dataclasses.replace(problem, offset=offset)
        if known_value(code) == Status.INVALID_INPUT:
            raise ValueError(
                f"The noise level cannot be taken from {offset.size} residuals with "
                f"{int(jnp.sum(problem.inside(found.x)))} free unknowns. Give a noise model."
            )
    if (known := known_value(score)) is not None and known > THRESHOLD:
        warn(
            f"Neighbouring residuals are correlated ({known:.1f} deviations above white noise), so "
            "the error bars are probably too small. Either the model misses a feature of the data "
            "(look at ij.plot.result), or the noise is correlated: then give it as "
            "noise=ij.noise.Gaussian(covariance=...).",
            ModelWarning,
        )
    result = Uncertainty(code, x, score, Point(problem, found.x, free, noise), options)
    if known_value(unread):
        remedy = ", or give no noise model" if problem.least_squares else ""
        warn(
            "uncertainty ended with INVALID_INPUT. The noise model describes y, but y has no "
            "effect on the estimate, so every error bar would be 0. Make the function read its "
            f"data from its argument y{remedy}.",
            SolveWarning,
        )
    else:
        warn_if_failed(result, "uncertainty")
    return result
