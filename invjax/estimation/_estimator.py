"""`Estimator`: the minimiser of an objective, as a differentiable function of the data."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from invjax._core.checks import (
    as_count,
    as_scalar,
    check_choice,
    check_numbers,
    check_positive,
    known_value,
)
from invjax._core.compiling import quickly
from invjax._core.layout import Layout, as_arrays, check_finite_leaves, named_leaves, tree_dtype
from invjax._core.result import Result, warn_if_failed
from invjax._core.status import Status
from invjax._numerics.one_mode.detection import modes_of
from invjax.estimation import _arguments
from invjax.estimation._containers import with_readable_args
from invjax.estimation._losses import LOSSES
from invjax.estimation._non_finite import explain_non_finite
from invjax.estimation._problem import Options, Problem, Units
from invjax.estimation._slips import inner_failures_explained, warn_if_data_broadcast
from invjax.estimation._weights import flat_weights, without_missing
from invjax.estimation.errors._assess import assess
from invjax.estimation.errors._complex_noise import OnBothParts
from invjax.estimation.errors._uncertainty import Uncertainty
from invjax.estimation.solving import _foreign
from invjax.estimation.solving._methods import MAX_STEPS
from invjax.estimation.solving._solve import Solved, solve
from invjax.noise import Noise

# Up to this many unknowns the Hessian is formed and factored.
_LARGEST_DENSE = 200


class Solution(Result):
    """What an `Estimator` found.

    After a failure it holds the best point found, and every derivative is 0.

    Attributes:
        x: The estimate, shaped like `x0`.
        steps_taken: How many points the solver tried.
        value: The objective at `x`. For least squares it is half the weighted sum of squares, or
            the sum of the robust loss.
        residual: What the residual function returns at `x`, without weights. It is NaN where a
            datum is missing, and None for a scalar objective.
        scale: The scale of the robust loss, given or found, or None if there is no such loss.
    """

    x: PyTree
    steps_taken: Int[Array, "..."]
    value: Float[Array, "..."]
    residual: PyTree
    scale: Float[Array, "..."] | None

    _shown: ClassVar[tuple[str, ...]] = ("x", "value", "steps_taken")


class _Call(NamedTuple):
    """The arguments of one call, checked and flattened."""

    problem: Problem
    start: Float[Array, " n"]
    # The residuals whose data were given as NaN with a weight of 0. It is None without weights.
    missing: Bool[Array, " r"] | None
    args: Any
    # "x0" if the start is to be improved, and "x" if it is the answer, to be checked.
    name: str


class Estimator(eqx.Module):
    """The x in [lower, upper] that minimises `objective(x, y, args)`, as a function of the data y.

    Call it to solve, and call `uncertainty` for error bars. For a sum of squares, build it with
    `Estimator.least_squares`. The answer is differentiable in y, in `args`, in the bounds and in
    whatever the objective closes over: forward, in reverse and to any order, by the implicit
    function theorem on the unknowns that are off their bounds (Fessler, 1995, equation 9).

    Args:
        objective: A smooth, pure function that returns a real scalar. x and y are pytrees of
            arrays, and `args` is any pytree. It may close over arrays, operators and tracers. One
            mode of differentiation is enough, so it may call an ODE solver or hold a while loop.
        x0: The start, which also gives x its structure. It is moved inside the bounds. Where it is
            complex the unknown is too, counts as two real ones, and can have no bounds.
        lower: A number, or a pytree like `x0` whose leaves broadcast. None is no bound.
        upper: The same from above. Equal bounds fix an unknown.
        method: "newton", "levenberg-marquardt" (residuals only), "newton-cg" (matrix-free), an
            Optax optimiser or an Optimistix solver. By default "newton-cg" above 200 unknowns.
        max_steps: The most evaluations of the gradient. The default seldom binds.
        rtol: The distance from the minimum at which to stop. It is relative to the residual for
            "levenberg-marquardt", and otherwise to x in the scaling of the Hessian, or to the
            variation of the data if that is less. By default the named methods solve to near
            rounding, and any answer must lie within a tenth of its error bars of the minimum.
        preconditioner: An operator, or a function of a pytree like x, that approximates the inverse
            Hessian. Giving one makes the solves matrix-free. By default one is learned from probes.

    Raises:
        ValueError: If `x0` is empty or not finite, the bounds are crossed or do not fit `x0`, or
            an option is out of range.
        TypeError: If `objective` is not a function, or a bound is not real.

    Example:
        ```python
        import jax.numpy as jnp
        import invjax as ij

        est = ij.Estimator(lambda x, y, args: jnp.sum(jnp.exp(x) - y * x), x0=0.0)
        u = est.uncertainty(jnp.array([9.0, 11.0]), ij.noise.Poisson())
        print(u.x, u.std())  # the log of the mean count, and 1 / sqrt(20)
        ```
    """

    _function: Callable
    x0: PyTree
    lower: PyTree
    upper: PyTree
    rtol: ArrayLike | None
    preconditioner: Any
    _scale: ArrayLike | None
    method: Any = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    _loss: str | None = eqx.field(static=True)

    _least_squares: ClassVar[bool] = False

    def __init__(
        self,
        objective: Callable[[Any, Any, Any], Any],
        x0: PyTree,
        *,
        lower: PyTree = None,
        upper: PyTree = None,
        method: Any = None,
        max_steps: int | None = None,
        rtol: ArrayLike | None = None,
        preconditioner: Any = None,
    ) -> None:
        if not callable(objective):
            raise TypeError(f"objective must be a function of (x, y, args), not {objective!r}.")
        self._function = _arguments.as_pytree(objective)
        self.x0 = as_arrays(x0, "x0", real=False)
        check_finite_leaves(self.x0, "x0")
        if Layout.of(self.x0).size == 0:
            raise ValueError("x0 must hold at least one unknown.")
        self.lower = as_arrays(lower, "lower", like=self.x0)
        self.upper = as_arrays(upper, "upper", like=self.x0)
        _arguments.check_bounds(Layout.of(self.x0), self.lower, self.upper)
        self.rtol = _positive_number(rtol, "rtol")
        self.preconditioner = _arguments.as_pytree(_arguments.as_preconditioner(preconditioner))
        _arguments.check_method(method, self._least_squares, preconditioner)
        self.method = method
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")
        self._loss = self._scale = None

    @classmethod
    def least_squares(
        cls,
        residual: Callable[[Any, Any, Any], Any],
        x0: PyTree,
        *,
        loss: str | None = None,
        scale: ArrayLike | None = None,
        **options: Any,
    ) -> "Estimator":
        """The estimator that minimises half the sum of squares of `residual(x, y, args)`.

        Args:
            residual: A function that returns an array, or any pytree of arrays. A complex
                entry counts as two residuals, its real and imaginary parts, which share a weight.
            x0: The start, which also gives x its structure.
            loss: "huber" or "cauchy", to discount outliers. Huber's loss is quadratic up to
                `scale` and linear beyond it. Cauchy's grows only as a logarithm, so it all but
                ignores a gross outlier, but it may have several minima.
            scale: The size of a weighted residual at which the loss stops being quadratic, as
                SciPy's `f_scale` is. None takes it from the data: 1.345 (Huber) or 2.385 (Cauchy)
                times a robust estimate of the noise level.
            **options: Those of `Estimator`.

        Returns:
            An `Estimator`, whose calls also take `weights`.

        Raises:
            ValueError: If `loss` is unknown, `scale` is not positive or has no loss to go with,
                or `Estimator` refuses an option.

        Example:
            ```python
            import jax.numpy as jnp
            import invjax as ij

            t = jnp.linspace(0, 4, 50)
            y = ij.noise.Gaussian(std=0.05).sample(2 * jnp.exp(-1.3 * t))
            est = ij.Estimator.least_squares(lambda k, y, t: 2 * jnp.exp(-k * t) - y, x0=1.0)
            print(est(y, t).x)
            ```
        """
        return _LeastSquares(residual, x0, loss, scale, **options)

    def __call__(
        self, y: PyTree, args: Any = None, *, x0: PyTree = None, weights: PyTree = None
    ) -> Solution:
        """Solve for the data y.

        Args:
            y: The data: a pytree of arrays, in which a list of numbers or a pandas or xarray
                object is one array.
            args: Passed on to the function. It may hold the same containers as y.
            x0: Replaces the start for this call.
            weights: For least squares, the factor of each squared residual, shaped like the
                residual or like y. A weight of 0 marks a missing or padded datum, which may be NaN.

        Returns:
            A `Solution`. Unless its `status` is `SUCCESS`, a single solve also gives a
                `SolveWarning` that names the cause and a remedy.

        Raises:
            ValueError: If the data or the function are not finite at the start, or a shape does
                not fit. Under `jit` or `vmap`, a bad value gives a status instead.
            TypeError: If the function returns values of the wrong type, or has no derivative.
        """
        return self._solution(self._pose(y, args, x0, "x0", weights))

    def at(self, x: PyTree, y: PyTree, args: Any = None, *, weights: PyTree = None) -> Solution:
        """Adopt an answer found elsewhere: check that it is a minimum, and give it derivatives.

        Args:
            x: The answer, shaped like `x0`.
            y: The data.
            args: Passed on to the function.
            weights: For least squares, the factor of each squared residual.

        Returns:
            A `Solution` that holds x. Its status is `NOT_STATIONARY` if x is more than a tenth of
                its error bars from the minimum, or farther than a given `rtol`.

        Raises:
            ValueError: If the data or the function are not finite at x, or a shape does not fit.
        """
        return self._solution(self._pose(y, args, x, "x", weights))

    def uncertainty(
        self,
        y: PyTree,
        noise: Noise | None = None,
        args: Any = None,
        *,
        x: PyTree = None,
        weights: PyTree = None,
        preconditioner: Any = None,
    ) -> Uncertainty:
        """Solve, and return what gives the estimate's deviations, intervals and bias.

        Args:
            y: The mean of the data: noise-free in a study, measured or fitted in practice.
            noise: How the data scatter, from `invjax.noise`. For least squares it may be None,
                which gives the classical s**2 (J'WJ)^-1, with s taken from the residual. A robust
                loss takes no noise model, and gets Huber's sandwich estimate of s. For complex
                data a model describes each of the two parts, which are independent.
            args: Passed on to the function.
            x: The answer for y, if it is known. It is checked as by `at`, and not solved for.
            weights: For least squares, the factor of each squared residual.
            preconditioner: Replaces the estimator's own.

        Returns:
            An `Uncertainty`. A failure gives a `SolveWarning`, and correlated residuals a
                `ModelWarning`.

        Raises:
            TypeError: If `noise` is missing for a scalar objective, or is not a noise model.
            ValueError: If the noise model does not fit y or the loss, if there are too few
                residuals to give a noise level, or if the solve itself raises.
        """
        _arguments.check_noise(noise, self._least_squares, self._loss)
        call = self._pose(y, args, x, "x0" if x is None else "x", weights, preconditioner)
        problem = call.problem
        if noise is not None and any(problem.y_layout.complex_leaves):
            noise = OnBothParts(noise, problem.y_layout)
        valid = None if noise is None else noise.check(problem.y_layout.unflatten(problem.y))
        solved = self._solve(call, judge=True)
        return assess(solved, _residual(call, solved), noise, valid, self._options(problem))

    def _solution(self, call: _Call) -> Solution:
        # Newton-CG looks for negative curvature itself, more cheaply than the full test.
        judge = call.name == "x" or self._options(call.problem).method != "newton-cg"
        solved = self._solve(call, judge)
        found, residual = solved.found, _residual(call, solved)
        solution = Solution(
            found.code, solved.x, found.steps, solved.value, residual, solved.problem.scale
        )
        warn_if_failed(solution, "Estimator")
        return solution

    def _pose(
        self,
        y: PyTree,
        args: Any,
        start: PyTree,
        name: str,
        weights: PyTree,
        preconditioner: Any = None,
    ) -> _Call:
        start = self.x0 if start is None else start
        for label, leaf in named_leaves(args, "args"):
            if eqx.is_inexact_array(leaf):
                check_numbers(leaf.dtype, label)
        dtype = tree_dtype(start, y, args, weights, self._function)
        start = as_arrays(start, name, dtype, like=self.x0, real=False)
        y = as_arrays(y, "y", dtype, real=False)
        x_layout, y_layout = Layout.of(self.x0), Layout.of(y)
        start = x_layout.conform(start, name, "the estimator's x0")
        check_finite_leaves(start, name)

        def traced(args: Any) -> tuple:
            kind = "residual" if self._least_squares else "objective"
            return _arguments.trace_function(self._function, args, x_layout, y_layout, dtype, kind)

        function, output_layout = with_readable_args(traced, args, dtype)
        warn_if_data_broadcast(function, y_layout)
        flat, missing = y_layout.flatten(y).astype(dtype), None
        if weights is not None:
            if not self._least_squares:
                raise TypeError(
                    "weights belong to the residuals of Estimator.least_squares. Give a scalar "
                    "objective its weights through args."
                )
            weights = flat_weights(weights, output_layout, y_layout, dtype)
            function, flat, missing = without_missing(
                function, flat, weights, output_layout, y_layout
            )
            y = y_layout.join(flat)
        check_finite_leaves(y, "y")

        given = _arguments.as_preconditioner(preconditioner)
        preconditioner, modes = self.preconditioner if given is None else given, modes_of(function)
        _arguments.check_method(self.method, self._least_squares, preconditioner)
        # Without reverse mode a gradient costs as much as the whole Jacobian.
        dense = (
            x_layout.size <= _LARGEST_DENSE or modes.working == "forward"
        ) and preconditioner is None
        lower, upper = (
            None
            if bound is None
            else x_layout.for_both_parts(
                x_layout.plain.broadcast(bound, dtype, "a bound", "x0", infinite)
            )
            for bound, infinite in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        start = x_layout.flatten(start)
        problem = Problem(
            function,
            flat,
            lower,
            upper,
            _arguments.trace_preconditioner(preconditioner, x_layout, dtype),
            Units.one(start),
            x_layout,
            y_layout,
            output_layout,
            self._least_squares,
            self.method != "newton-cg" if isinstance(self.method, str) else dense,
            modes,
            weights,
            None if self._loss is None else LOSSES[self._loss],
            None
            if self._loss is None
            else jnp.asarray(1 if self._scale is None else self._scale, dtype),
        )
        _arguments.check_jacobian_fits(problem)
        return _Call(problem, start, missing, args, name)

    def _options(self, problem: Problem) -> Options:
        small = "levenberg-marquardt" if self._least_squares else "newton"
        method = (small if problem.dense else "newton-cg") if self.method is None else self.method
        steps = MAX_STEPS[method] if isinstance(method, str) else _foreign.MAX_STEPS
        rtol = None if self.rtol is None else jnp.asarray(self.rtol, problem.y.dtype)
        return Options(
            method, self.max_steps or steps, rtol, self._loss is not None and self._scale is None
        )

    def _solve(self, call: _Call, judge: bool) -> Solved:
        options = self._options(call.problem)
        if call.name == "x":
            options = Options(None, 1, options.rtol, options.find_scale)
        with inner_failures_explained(), quickly(call.problem.tiny):
            solved = solve(call.problem, call.start, options, judge, call.missing)
            code = known_value(solved.found.code)
        if code == Status.NON_FINITE_INPUT:
            explain_non_finite(solved.problem, call.start, call.args, call.name)
        return solved


class _LeastSquares(Estimator):
    _least_squares: ClassVar[bool] = True

    def __init__(
        self, residual: Callable, x0: PyTree, loss: Any, scale: Any, **options: Any
    ) -> None:
        Estimator.__init__(self, residual, x0, **options)
        check_choice(loss, (None, *LOSSES), "loss")
        if loss is None and scale is not None:
            raise ValueError('scale belongs to a robust loss. Give loss="huber" or loss="cauchy".')
        self._loss, self._scale = loss, _positive_number(scale, "scale")


def _positive_number(value: ArrayLike | None, name: str) -> ArrayLike | None:
    """A Python float stays one, so that an optimiser which trains the estimator leaves it alone."""
    if value is not None:
        value = value if type(value) is float else as_scalar(value, name)
        check_positive(value, name)
    return value


def _residual(call: _Call, solved: Solved) -> PyTree:
    """The residual as the user's function returns it."""
    if (flat := solved.residual) is None:
        return None
    if call.missing is not None:
        flat = jnp.where(call.missing, jnp.nan, flat)
    return call.problem.output_layout.join(flat)
