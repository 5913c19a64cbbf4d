"""`Uncertainty`: the covariance, deviations and bias of an estimate."""

import enum
from collections.abc import Callable
from typing import Any, ClassVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from invjax._core.checks import (
    as_count,
    as_key,
    as_scalar,
    check_between,
    check_choice,
    is_traced,
    known_value,
    warn,
)
from invjax._core.compiling import jit, quickly
from invjax._core.layout import Layout, as_arrays, check_finite_leaves, entry_names
from invjax._core.memory import check_fits
from invjax._core.result import Result, SolveWarning, warn_if_failed
from invjax._core.status import Status
from invjax._numerics.minimize.implicit import where_ok
from invjax._numerics.serial import HIGH_SCORE
from invjax.estimation._arguments import as_pytree, trace_function
from invjax.estimation._problem import Options
from invjax.estimation.errors import _intervals, _linear, _summary, _view
from invjax.estimation.errors._linear import Point
from invjax.estimation.errors._monte_carlo import MonteCarloCheck, constrained_samples, monte_carlo

_ON_A_SINGULAR_BOUND = (
    "{name} lies on a bound where the model has no quadratic approximation, as sqrt(p) has none at "
    "0. Use monte_carlo(), or make the root itself the unknown."
)


class BoundFlag(enum.IntEnum):
    """Where an unknown lies, and so how far to trust its deviation.

    Attributes:
        INTERIOR: It is more than three deviations from a bound, and the deviation holds.
        NEAR: Noise often takes it to the bound, so the deviation is likely too large.
        ON: It has no linear deviation. Use `Uncertainty.sample` or a profile interval.
    """

    INTERIOR = 0
    NEAR = 1
    ON = 2


class Uncertainty(Result):
    """An estimate with its error bars, from its objective alone (Fessler, 1995).

    With H the Hessian in x, -B the derivative of the gradient in the data and K their covariance,
    the estimate's covariance is H^-1 B K B' H^-1 (equation 10). Unlike the paper, H is taken over
    the unknowns that are off their bounds; the others get NaN.

    Without `success`, every error bar is NaN. If a matrix-free solve fails, its result is NaN and
    there is a `SolveWarning`. For a batch, call the methods inside the function given to
    `jax.vmap`. All but `sample`, `monte_carlo` and a profile `interval` are differentiable in y,
    `args` and the noise model.

    The variance of a complex number is the sum of those of its real and imaginary parts, so its
    deviation is real. `covariance`, `interval` and `summary` treat the parts one by one.

    Attributes:
        x: The estimate, shaped like `x0`.
        value: The objective at `x`.
        residual: What the residual function returns at `x`, or None for a scalar objective.
        correlation_score: For least squares, how many deviations the lag-one correlation of the
            residuals lies above that of white noise. It is NaN where there is no such test: for a
            scalar objective, or a noise model with its own covariance.
    """

    x: PyTree
    value: Float[Array, "..."]
    residual: PyTree
    correlation_score: Float[Array, "..."]
    _point: Point
    _options: Options

    _shown: ClassVar[tuple[str, ...]] = ("x", "noise_std")

    @property
    def noise_std(self) -> Array | None:
        """The noise level of a residual of weight 1, or of each of its parts if it is complex.

        It is None if a noise model was given.
        """
        noise: Any = self._point.noise
        if self._point.problem.offset is None:
            return None
        return jnp.where(self.success, noise.std / self._point.problem.units.gain, jnp.nan)

    @property
    def correlated_noise(self) -> Bool[Array, "..."]:
        """Whether `correlation_score` is too high for independent noise, at a level of 1 %."""
        return self.correlation_score > HIGH_SCORE

    def covariance(self) -> Float[Array, "n n"]:
        """The full covariance of the flattened x, at two solves for each unknown.

        Returns:
            The matrix, with NaN in the rows and columns of unknowns on a bound. A complex unknown
                has two rows, for its real and then its imaginary part.

        Raises:
            MemoryError: If it cannot fit in memory.
        """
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

        Args:
            region: Weights shaped like x. Under `jax.vmap`, regions share each pass over the data.

        Returns:
            The variance. Unknowns on a bound count as constant, and a region that holds no others
                gives NaN.

        Raises:
            ValueError: If `region` is not finite, or is not shaped like x.
        """
        layout, region = self._point.problem.x_layout, self._like_x(region, "region")
        real, imaginary = (jax.tree.map(take, region) for take in (jnp.real, jnp.imag))
        weights = layout.from_parts(real, jax.tree.map(jnp.negative, imaginary))
        variance = self._run(_linear.variance, weights)
        if any(layout.complex_leaves):  # That was the real part of the sum, and this is the other.
            variance += self._run(_linear.variance, layout.from_parts(imaginary, real))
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

        Returns:
            The deviations, or with `with_error` the pair of them and their standard errors.

        Raises:
            ValueError: If there are fewer than 2 probes, or a `key` but no probes.
        """
        std, error = self._estimate(
            _linear.exact_std, _linear.probed_std, probes, key, with_error, smooth
        )
        for_user = self._point.problem.sizes_for_user
        return (for_user(std), for_user(error)) if with_error else for_user(std)

    def propagate(self, g: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """A quantity derived from the estimate, and its standard deviation to first order.

        With the model as `g`, this gives the band of the fitted curve. To predict a new datum, add
        the variance of the noise. Each entry of the result costs one solve.

        Args:
            g: Any JAX function of x that returns a pytree of arrays, real or complex.

        Returns:
            `g(x)` and its deviation, both with the structure that `g` returns. Unknowns on a bound
                count as constant, and a quantity that depends on no others has a deviation of NaN.

        Raises:
            TypeError: If `g` is not a function, or does not return floating-point values.
        """
        if not callable(g):
            raise TypeError(f"g must be a function of x, not {g!r}.")
        problem, dtype = self._single().problem, self._point.x.dtype
        derived, layout = trace_function(
            lambda x, _, g: g(x), as_pytree(g), problem.x_layout, Layout.of(None), dtype, "g"
        )
        value = layout.join(derived(problem.x_layout.flatten(self.x), jnp.zeros(0, dtype)))
        return value, layout.join_sizes(self._run(_linear.propagated, derived))

    def interval(self, level: ArrayLike = 0.95, method: str = "wald") -> tuple[PyTree, PyTree]:
        """A confidence interval for each unknown, inside its bounds.

        Both methods use Student's t where the noise level was taken from the residual.

        Args:
            level: The chance that each interval covers its true value.
            method: "wald" is x plus and minus a multiple of `std()`. "profile" moves each unknown,
                and refits the others, until the fit is rejected. It follows a curved model and
                serves unknowns on a bound, at about ten solves for each unknown.

        Returns:
            The lower and the upper ends, each shaped like x. Wald's free end is NaN for an unknown
                on a bound. A profile's end is infinite if the data set no limit there. It is NaN,
                with a `SolveWarning`, if a refit fails or finds a lower minimum. For a complex
                unknown the ends are the corners of a rectangle, with an interval for each part.

        Raises:
            ValueError: If `level` is not between 0 and 1, or `method` is neither of those.
        """
        check_choice(method, ("wald", "profile"), "method")
        level = as_scalar(level, "level")
        check_between(level, "level", 0, 1)
        level = level.astype(self._point.x.dtype)
        if method == "wald":
            ends = self._run(_intervals.wald, level)
            self._warn_if_lost(ends[0], self._point.free)
        else:
            point = self._sampled("interval")
            ends = self._run(_intervals.profile, level, self._options, point=point)
            remedy = "A refit failed or found a lower minimum. Try other starts, or add bounds."
            self._warn_if_lost(ends, True, remedy)
        low, high = map(self._point.problem.for_user, ends)
        return low, high

    def summary(self, level: float = 0.95) -> str:
        """The fit as a table to print: each unknown by name, with its error, and the correlations.

        Args:
            level: Of the Wald intervals that it shows.

        Returns:
            The text. An unknown's name is its place in `x0`, so give `x0` as a dictionary.

        Raises:
            ValueError: Under `jit` or `vmap`, or for a matrix-free problem, whose unknowns are
                better seen with `plot.result`.
        """
        point, problem = self._single(), self._point.problem
        if is_traced(point) or not problem.dense:
            raise ValueError(
                "summary needs one small fit, outside jit and vmap. Use std(), or plot.result."
            )
        columns = [self.x, problem.for_user(self._run(_linear.exact_std)), *self.interval(level)]
        values = np.array([problem.x_layout.flatten(column) for column in columns], float)
        covariance = np.asarray(self._run(_linear.scaled_covariance), float)
        return _summary.text(self, point, values, covariance, level)

    def bias(
        self,
        *,
        probes: int | None = None,
        key: PRNGKeyArray | None = None,
        with_error: bool = False,
    ) -> PyTree:
        """The estimate's mean minus `x`, to second order in the noise (equation 5).

        Exact, it takes one solve for each datum. With `probes` it takes two for each, and converges
        slowly, so look at the error.

        Args:
            probes: None is exact. A number of random probes gives an estimate.
            key: For the probes.
            with_error: Also return the standard error, which is 0 if exact.

        Returns:
            The bias, shaped like x and NaN on a bound, or the pair of it and its standard error.

        Raises:
            ValueError: If there are fewer than 2 probes, or a `key` but no probes.
        """
        bias, error = self._estimate(
            _linear.exact_bias, _linear.probed_bias, probes, key, with_error
        )
        problem = self._point.problem
        bias = problem.for_user(bias)
        return (bias, problem.sizes_for_user(error)) if with_error else bias

    def impulse_response(
        self, impulse: PyTree, mean: Callable[[PyTree], PyTree], *, at: PyTree = None
    ) -> PyTree:
        """How the estimate responds to a small change `impulse` of the true object, by one solve.

        This is the local impulse response of Fessler and Rogers (1996).

        Args:
            impulse: The change, shaped like x.
            mean: A function that gives the mean of the data for an object x.
            at: The true object, at which `mean` is differentiated. By default it is `x`.

        Returns:
            The change of the estimate, shaped like x. Unknowns on a bound do not respond.

        Raises:
            ValueError: If `impulse` or `at` is not shaped like x, or the mean is not shaped like y.
        """
        problem = self._point.problem
        origin = problem.for_user(self._point.x) if at is None else self._like_x(at, "at")
        change = jax.jvp(mean, (origin,), (self._like_x(impulse, "impulse"),))[1]
        change = problem.y_layout.conform(change, "what mean returns", "y")
        change = problem.y_layout.flatten(change).astype(problem.y.dtype)
        response = self._run(_linear.impulse_response, change)
        self._warn_if_lost(response, self._point.free)
        return problem.for_user(response)

    def flags(self, std: PyTree = None) -> PyTree:
        """Which unknowns are clear of their bounds, so that their deviations hold.

        Args:
            std: Deviations that you already have. By default they are exact for a small problem,
                and from 32 probes for a matrix-free one.

        Returns:
            A `BoundFlag` for each unknown, as integers shaped like x. After a failure no unknown
                is `INTERIOR`.

        Raises:
            ValueError: If `std` is not shaped like x.
        """
        point, problem = self._point, self._point.problem
        if std is None:
            std = self.std(probes=None if problem.dense else 32)
        std = as_arrays(std, "std", point.x.dtype, like=self.x)
        layout = problem.x_layout
        layout.plain.match(std, "std", "x")
        room = jnp.minimum(point.x - problem.bounds["lower"], problem.bounds["upper"] - point.x)
        clear = room * problem.units.x > 3 * layout.for_both_parts(layout.flatten(std))
        flags = jnp.where(clear, int(BoundFlag.INTERIOR), int(BoundFlag.NEAR))
        flags = jnp.where(room <= 0, int(BoundFlag.ON), flags)
        return layout.join(flags.astype(jnp.int8), jnp.maximum)

    def sample(self, *, draws: int = 100, key: PRNGKeyArray | None = None) -> PyTree:
        """Samples of the estimate that honour the bounds.

        Each minimises the quadratic model of the objective for one draw of the noise, by one
        bounded solve. Their deviation, quantiles and share on a bound hold where `std` does not.

        Args:
            draws: How many samples to take.
            key: For the noise.

        Returns:
            A pytree like x, with a leading axis of `draws`. A sample whose solve failed is NaN.

        Raises:
            MemoryError: If the samples cannot fit in memory.
        """
        draws, point = as_count(draws, "draws"), self._sampled("sample")
        check_fits(2 * draws * point.x.nbytes, f"Keeping {draws:,} samples", "Take fewer draws.")
        samples = self._run(constrained_samples, as_key(key), draws, point=point)
        self._warn_if_lost(samples, True)
        return point.problem.for_user(samples)

    def monte_carlo(self, *, draws: int = 100, key: PRNGKeyArray | None = None) -> MonteCarloCheck:
        """Test the approximation: run the estimator itself on noisy data, starting from `x`.

        Args:
            draws: How many sets of noisy data to fit, at least 3.
            key: For the noise.

        Returns:
            A `MonteCarloCheck`. If a solve fails, it has that status and there is a `SolveWarning`.

        Raises:
            ValueError: For a robust loss, which has no noise model to draw outliers from.
        """
        if self._point.problem.loss is not None:
            raise ValueError(
                "A robust fit has no noise model to draw from. Simulate data with the outliers "
                "that you expect, and fit them under jax.vmap."
            )
        point, draws = self._sampled("monte_carlo"), as_count(draws, "draws", minimum=3)
        check = monte_carlo(point, self._options, self._code, as_key(key), draws)
        warn_if_failed(check, "A solve in monte_carlo")
        return check

    @property
    def _has_data_view(self) -> bool:
        return _view.is_possible(self._point.problem)

    def _beside_data(self) -> list[Array]:
        """For figures: the data, the fit, its deviation and the weighted residuals."""
        return self._run(_view.beside_data)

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
        """`function` of the point, guarded by `success`. Those that sample pass their own point."""
        with quickly(point is None and self._point.problem.tiny):
            point = self._single() if point is None else point
            return _run(function, point, self._code, *arguments)

    def _like_x(self, tree: PyTree, name: str) -> PyTree:
        tree = as_arrays(tree, name, self._point.x.dtype, like=self.x, real=False)
        check_finite_leaves(tree, name)
        return self._point.problem.x_layout.conform(tree, name, "x")

    def _estimate(
        self, exact: Callable, probed: Callable, probes: Any, key: Any, with_error: bool, *more: Any
    ) -> tuple[Array, Array]:
        if probes is not None:
            value, error = self._run(probed, as_key(key), as_count(probes, "probes", 2), *more)
        elif key is not None:
            raise ValueError("key is for probes, and the exact answer uses none. Give probes too.")
        else:
            value = self._run(exact)
            error = 0 * value if with_error else value
        self._warn_if_lost(value, self._point.free)
        return value, error

    def _warn_if_lost(
        self, values: Array, wanted: ArrayLike, why: str = Status.LINEAR_SOLVE_FAILED.message
    ) -> None:
        """Warn of NaN that neither the status nor a bound explains."""
        code, known, mask = map(known_value, (self._code, values, wanted))
        if (
            code == Status.SUCCESS
            and known is not None
            and mask is not None
            and np.any(np.isnan(known) & mask)
        ):
            singular = known_value(self._point.problem.singular)
            if singular is not None and singular.any():
                why = _ON_A_SINGULAR_BOUND.format(name=entry_names(self.x)[singular.argmax()])
            warn(f"The result holds NaN. {why}", SolveWarning)


@jit
def _run(function: Callable, point: Point, code: Array, *arguments: Any) -> Any:
    ok = code == int(Status.SUCCESS)
    return where_ok(lambda inputs: function(*inputs), (point, *arguments), ok)
