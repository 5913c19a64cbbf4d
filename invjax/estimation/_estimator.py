"""`Estimator`: the minimiser of an objective, as a differentiable function of the data."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from invjax._core.checks import (
    as_count,
    as_scalar,
    check_positive,
    check_real,
    known_value,
    refuse_where,
)
from invjax._core.layout import Layout, as_arrays, check_finite_leaves, named_leaves, tree_dtype
from invjax._core.result import Result, warn_if_failed
from invjax._core.status import Status
from invjax._core.traced import in_both_modes
from invjax.estimation._problem import (
    Options,
    Problem,
    Units,
    as_preconditioner,
    trace_function,
    trace_preconditioner,
)
from invjax.estimation._slips import warn_if_data_broadcast
from invjax.estimation.errors._uncertainty import Uncertainty, assess
from invjax.estimation.solving import _foreign
from invjax.estimation.solving._judge import Found
from invjax.estimation.solving._solve import MAX_STEPS, solve
from invjax.noise import Noise

# Up to this many unknowns the Hessian is formed and factored.
_LARGEST_DENSE = 200


class Solution(Result):
    """An estimate `x`, shaped like `x0`, and the `steps_taken`.

    After a failure `x` is the best point found, and its derivatives are 0.
    """

    x: PyTree
    steps_taken: Int[Array, "..."]

    _shown: ClassVar[tuple[str, ...]] = ("x", "steps_taken")


class Estimator(eqx.Module):
    """The x in [lower, upper] that minimises `objective(x, y, args)`, as a function of the data y.

    Args:
        objective: A smooth, pure function that returns a scalar. x and y are pytrees of real
            arrays, and `args` is any pytree. It may close over arrays, operators and tracers.
        x0: The start, which also gives x its structure. It is moved inside the bounds.
        lower, upper: A number, or a pytree like `x0` whose leaves broadcast; None is no bound.
            Equal bounds fix an unknown.
        method: "newton", "levenberg-marquardt" (residuals only), "newton-cg" (matrix-free), an
            Optax optimiser or an Optimistix solver. By default "newton-cg" above 200 unknowns.
        max_steps: The most evaluations of the gradient. The default seldom binds.
        rtol: The distance from stationary at which to stop, relative to x in the scaling of the
            Hessian ("levenberg-marquardt": relative to the residual). The default is near rounding
            for the named methods, and 1e-4 for an answer that another solver found.
        preconditioner: An operator, or a function of a pytree like x, that approximates the inverse
            Hessian. Giving one makes the solves matrix-free. By default one is learned from probes.

    The answer is differentiable in y, in `args`, in the bounds and in whatever the objective closes
    over: forward, in reverse and to any order, by the implicit function theorem on the unknowns
    that are off their bounds (Fessler, 1995, equation 9).
    """

    _function: Callable
    x0: PyTree
    lower: PyTree
    upper: PyTree
    rtol: ArrayLike | None
    preconditioner: Any
    method: Any = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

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
        self._function = _as_pytree(objective)
        self.x0 = as_arrays(x0, "x0")
        check_finite_leaves(self.x0, "x0")
        if Layout.of(self.x0).size == 0:
            raise ValueError("x0 must hold at least one unknown.")
        self.lower = as_arrays(lower, "lower", like=self.x0)
        self.upper = as_arrays(upper, "upper", like=self.x0)
        _check_bounds(Layout.of(self.x0), self.lower, self.upper)
        self.rtol = rtol if rtol is None or type(rtol) is float else as_scalar(rtol, "rtol")
        if rtol is not None:
            check_positive(self.rtol, "rtol")
        self.preconditioner = _as_pytree(as_preconditioner(preconditioner))
        _check_method(method, self._least_squares, preconditioner)
        self.method = method
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")

    @classmethod
    def least_squares(
        cls, residual: Callable[[Any, Any, Any], Any], x0: PyTree, **options: Any
    ) -> "Estimator":
        """The estimator that minimises half the sum of squares of `residual(x, y, args)`.

        The residual may be any pytree of arrays. The options are those of `Estimator`.
        """
        return _LeastSquares(residual, x0, **options)

    def __call__(self, y: PyTree, args: Any = None, *, x0: PyTree = None) -> Solution:
        """Solve for the data y. `x0` replaces the start for this call."""
        return self._solution(y, args, x0, "x0")

    def at(self, x: PyTree, y: PyTree, args: Any = None) -> Solution:
        """Adopt an answer found elsewhere: check that it is stationary, and give it derivatives."""
        return self._solution(y, args, x, "x")

    def uncertainty(
        self,
        y: PyTree,
        noise: Noise | None = None,
        args: Any = None,
        *,
        x: PyTree = None,
        preconditioner: Any = None,
    ) -> Uncertainty:
        """Solve, and return what gives the estimate's covariance, deviations and bias.

        Args:
            y: The mean of the data: noise-free in a study, measured or fitted in practice.
            noise: How the data scatter, from `invjax.noise`. For least squares it may be None,
                which gives the classical s**2 (J'J)^-1, with s**2 = |r|**2 / (residuals - free
                unknowns).
            x: The answer for y, if it is known. It is checked as by `at`, and not solved for.
            preconditioner: Replaces the estimator's own.
        """
        if noise is None and not self._least_squares:
            raise TypeError(
                "noise is needed, such as ij.noise.Poisson() or ij.noise.Gaussian(std=...). Only "
                "Estimator.least_squares can take the noise level from its residual."
            )
        if not (noise is None or isinstance(noise, Noise)):
            raise TypeError(
                f"noise must be a model such as ij.noise.Poisson(), not {type(noise).__name__}. "
                "To give args with no noise model, write args=..."
            )
        name = "x0" if x is None else "x"
        problem, start, y = self._pose(y, args, x, name, as_preconditioner(preconditioner))
        valid = None if noise is None else noise.check(y)
        problem, found, x = self._solve(problem, start, args, name, judge=True)
        return assess(problem, found, x, noise, valid, self._options(problem))

    def _solution(self, y: PyTree, args: Any, start: PyTree, name: str) -> Solution:
        problem, start, _ = self._pose(y, args, start, name, None)
        # Newton-CG looks for negative curvature itself, more cheaply than the full test.
        judge = problem.dense or name == "x" or self._options(problem).method != "newton-cg"
        _, found, x = self._solve(problem, start, args, name, judge)
        solution = Solution(found.code, x, found.steps)
        warn_if_failed(solution, "Estimator")
        return solution

    def _pose(
        self, y: PyTree, args: Any, start: PyTree, name: str, preconditioner: Any
    ) -> tuple[Problem, Array, PyTree]:
        """The flat problem and start, and y in the working precision."""
        start = self.x0 if start is None else start
        for label, leaf in named_leaves(args, "args"):
            if eqx.is_inexact_array(leaf) and leaf.dtype.kind != "c":
                check_real(leaf.dtype, label)
        dtype = tree_dtype(start, y, args, self._function)
        start, y = as_arrays(start, name, dtype, like=self.x0), as_arrays(y, "y", dtype)
        x_layout, y_layout = Layout.of(self.x0), Layout.of(y)
        x_layout.match(start, name, "the estimator's x0")
        check_finite_leaves(start, name)
        check_finite_leaves(y, "y")

        preconditioner = self.preconditioner if preconditioner is None else preconditioner
        _check_method(self.method, self._least_squares, preconditioner)
        dense = x_layout.size <= _LARGEST_DENSE and preconditioner is None
        lower, upper = (
            None if bound is None else x_layout.broadcast(bound, dtype, "a bound", "x0", missing)
            for bound, missing in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        function, output_layout = trace_function(
            self._function, args, x_layout, y_layout, dtype, self._least_squares
        )
        warn_if_data_broadcast(function, y_layout)
        start = x_layout.flatten(start)
        problem = Problem(
            function,
            y_layout.flatten(y).astype(dtype),
            lower,
            upper,
            trace_preconditioner(preconditioner, x_layout, dtype),
            Units.one(start),
            x_layout,
            y_layout,
            output_layout,
            self._least_squares,
            self.method != "newton-cg" if isinstance(self.method, str) else dense,
        )
        return problem, start, y

    def _options(self, problem: Problem) -> Options:
        small = "levenberg-marquardt" if self._least_squares else "newton"
        method = (small if problem.dense else "newton-cg") if self.method is None else self.method
        steps = MAX_STEPS[method] if isinstance(method, str) else _foreign.MAX_STEPS
        rtol = None if self.rtol is None else jnp.asarray(self.rtol, problem.y.dtype)
        return Options(method, self.max_steps or steps, rtol)

    def _solve(
        self, problem: Problem, start: Array, args: Any, name: str, judge: bool
    ) -> tuple[Problem, Found, PyTree]:
        options = self._options(problem)
        if name == "x":
            options = Options(None, 1, options.rtol)
        with in_both_modes("With Diffrax, give adjoint=diffrax.DirectAdjoint()."):
            scaled, found, x = solve(problem, start, options, judge)
        if known_value(found.code) == Status.NON_FINITE_INPUT:
            _explain_non_finite(problem, start, args, name)
        return scaled, found, x


class _LeastSquares(Estimator):
    _least_squares: ClassVar[bool] = True


def _as_pytree(function: Any) -> Any:
    """A plain function as a pytree with no leaves, so that `jax.jit` accepts an `Estimator`."""
    is_leaf = function is not None and jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def _check_bounds(layout: Layout, lower: PyTree, upper: PyTree) -> None:
    lows = layout.spread(lower, -np.inf, "lower", "x0")
    highs = layout.spread(upper, np.inf, "upper", "x0")
    paths = named_leaves(layout.structure.unflatten(lows), "")
    for (path, low), high in zip(paths, highs, strict=True):
        low, high = known_value(low), known_value(high)
        if low is not None:
            refuse_where(~(low < np.inf), low, f"lower{path}", "a number or -inf")
        if high is not None:
            refuse_where(~(high > -np.inf), high, f"upper{path}", "a number or inf")
        if low is not None and high is not None:
            low, high = np.broadcast_arrays(low, high)
            refuse_where(low > high, low, f"lower{path}", "at most upper (the bounds are crossed)")


def _check_method(method: Any, least_squares: bool, preconditioner: Any) -> None:
    names = [name for name in MAX_STEPS if least_squares or name != "levenberg-marquardt"]
    foreign = _foreign.is_optax(method) or _foreign.is_optimistix(method, least_squares)
    if not (foreign or method is None or (isinstance(method, str) and method in names)):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, names))}, an Optax optimiser or an "
            f"Optimistix solver, not {method!r}."
            + ("" if least_squares else " Least-squares methods need Estimator.least_squares.")
        )
    if preconditioner is not None and isinstance(method, str) and method != "newton-cg":
        raise ValueError(
            f"method={method!r} factors the Hessian and has no use for a preconditioner. "
            'Use method="newton-cg".'
        )


def _explain_non_finite(problem: Problem, start: Array, args: Any, name: str) -> None:
    """Raise, saying what is not finite at the start."""
    for label, leaf in named_leaves(args, "args"):
        if eqx.is_inexact_array_like(leaf) and (known := known_value(leaf)) is not None:
            refuse_where(np.isnan(known), known, label, "a number")
    value = known_value(problem.value(problem.clip(start)))
    what = "residual" if problem.least_squares else "objective"
    if value is not None and np.isfinite(value):
        what = f"derivative of the {what}"
    raise ValueError(
        f"The {what} is not finite at {name} (once moved inside the bounds). Start where it is "
        "finite, and look for a logarithm, a root or a division at 0."
    )
