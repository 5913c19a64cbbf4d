"""The three ways to solve at a given strength, and to differentiate the solution."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from invjax._core.precision import full_precision
from invjax._core.progress import count_step
from invjax._core.status import Status
from invjax._numerics import safe
from invjax._numerics.linear import dense
from invjax._numerics.linear.cg import LinearMap, cg, on_free
from invjax._numerics.minimize.active_set import bounded_least_squares
from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.proximal import derivative
from invjax._numerics.proximal.problem import Effort, Point, Proximal, combine
from invjax._numerics.proximal.solver import solve
from invjax._numerics.trees import constant
from invjax.estimation import Estimator
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.general import _linearized
from invjax.regularization.general._linearized import Rows
from invjax.regularization.general._models import Function
from invjax.regularization.general._problem import Problem, Survey, noise_like, typical

# Up to this many unknowns an `Estimator` forms its curvature.
_LARGEST_NEWTON = 300
_MOST_STEPS = 30_000
# Estimated column lengths within this factor of the typical one are taken to equal it.
_LENGTH_NOISE = 1.6
# Where a term ties neighbours together, no unknown's curvature is taken below this share.
_LEAST_CURVATURE = 0.03


class Solver(eqx.Module):
    """A way to minimise a `Problem`.

    Attributes:
        max_steps: Of one solve, or None for the solver's own default.
        is_dense: Whether the penalties are quadratic, and the problem small enough for matrices.
        counting: Whether to move a progress bar.
        penalties: The matrix of each penalty, once a dense solver is prepared.
    """

    max_steps: int | None = eqx.field(static=True)
    is_dense: bool = eqx.field(static=True)
    counting: bool = eqx.field(static=True, default=False)
    penalties: tuple[Rows, ...] = ()

    name: ClassVar[str]
    # From so many unknowns, a fit may take long enough to need a progress bar.
    long_from: ClassVar[int] = 300
    # Whether it is quick both to compile and to run.
    is_quick: ClassVar[bool] = False

    def prepare(self, problem: Problem, survey: Survey) -> tuple["Solver", Point]:
        """The solver with what it keeps for every strength, and the point to start from."""
        x, solver = survey.start, self
        if self.is_dense:
            rows = tuple(Rows.of(term.transform, x) for term in problem.terms)
            solver = dataclasses.replace(self, penalties=rows)
        zero = jnp.zeros((), x.dtype)
        return solver, Point(x, (), zero, zero, jnp.int32(0), jnp.int32(0))

    @abc.abstractmethod
    def minimise(
        self, problem: Problem, strengths: Strengths, start: Point, effort: Effort
    ) -> Point:
        """The minimum. It has no derivatives."""

    def data_rows(self, problem: Problem, x: Array) -> Rows:
        """The weighted Jacobian of a dense problem."""
        return Rows.of(_linearized.weighted_mean(problem, x), x)

    def with_derivatives(
        self, problem: Problem, strengths: Strengths, point: Point, ok: Array, effort: Effort
    ) -> Array:
        """`point.x` with the derivatives of a minimum, or with none unless `ok`."""
        shape = point.x.shape

        def gradient(flat: Array, params: tuple) -> Array:
            problem, strengths, _ = params
            return jax.grad(problem.objective)(flat.reshape(shape), strengths).ravel()

        lower, upper = (jnp.broadcast_to(bound, shape).ravel() for bound in problem.bounds)
        flat, params = point.x.ravel(), (problem, strengths, self)
        inverse = self._inverse(gradient, len(flat))
        flat = implicit_solution(
            gradient, flat, params, lower=lower, upper=upper, ok=ok, inverse=inverse
        )
        return flat.reshape(shape)

    def _inverse(self, gradient: Callable, size: int) -> Callable | None:
        """What inverts the Hessian. None stands for its Cholesky factor."""

        def by_cg(x: Array, params: tuple, free: Array) -> LinearMap:
            hessian = on_free(jax.linearize(lambda x: gradient(x, params), x)[1], free)

            def inverse(b: Array) -> Array:
                rtol = float(jnp.finfo(b.dtype).eps) ** 0.7
                solved = cg(hessian, b, rtol=rtol, max_steps=5 * size)
                return jnp.where(solved.code == int(Status.SUCCESS), solved.x, jnp.nan)

            return inverse

        return None if self.is_dense or size <= _LARGEST_NEWTON else by_cg


class ActiveSet(Solver):
    """Exact, for a small linear problem with bounds, quadratic penalties and Gaussian noise."""

    data: Rows | None = None

    name = "active-set"
    is_quick = True

    def prepare(self, problem: Problem, survey: Survey) -> tuple[Solver, Point]:
        solver, point = super().prepare(problem, survey)
        return dataclasses.replace(solver, data=Rows.of(problem.mean, point.x)), point  # type: ignore[call-arg]

    def data_rows(self, problem: Problem, x: Array) -> Rows:
        assert self.data is not None
        return self.data

    def minimise(
        self, problem: Problem, strengths: Strengths, start: Point, effort: Effort
    ) -> Point:
        if self.counting:
            count_step()
        x, data = start.x, self.data_rows(problem, start.x)
        sides = [data.reduce(problem.y - problem.mean(jnp.zeros_like(x)))]
        for i, penalty in enumerate(self.penalties):
            target = -problem.terms[i].transform(jnp.zeros_like(x))
            sides.append(jnp.sqrt(strengths[i]) * penalty.reduce(target))
        matrix = _linearized.stacked(data, self.penalties, strengths)
        # One factorization leaves the steps a square matrix, with the right-hand side beside it.
        square = dense.gram_factor(jnp.column_stack([matrix, jnp.concatenate(sides)])).T[:-1]
        bounds = (jnp.broadcast_to(bound, x.shape).ravel() for bound in problem.bounds)
        limit = self.max_steps or 100 + 20 * x.size
        found = bounded_least_squares(square[:, :-1], square[:, -1], x.ravel(), *bounds, limit)  # type: ignore[call-arg, arg-type]
        return start._replace(x=found.x.reshape(x.shape), steps=found.steps, code=found.code)

    def _inverse(self, gradient: Callable, size: int) -> Callable:
        def by_qr(x: Array, params: tuple, free: Array) -> LinearMap:
            _, strengths, solver = params
            matrix = _linearized.stacked(solver.data, solver.penalties, strengths)
            return functools.partial(dense.cho_solve, _linearized.factor(2**0.5 * matrix, free))

        return by_qr


class Newton(Solver):
    """An `Estimator`, for any other smooth problem."""

    rtol: Scalar | None = None

    name = "newton"

    def minimise(
        self, problem: Problem, strengths: Strengths, start: Point, effort: Effort
    ) -> Point:
        if self.counting:
            count_step()
        call, small = problem.call, start.x.size <= _LARGEST_NEWTON
        if isinstance(call.model, Function):
            problem = eqx.tree_at(lambda p: p.call.model, problem, call.model.as_given())
        lower, upper = (
            None if given is None else bound
            for given, bound in zip((call.lower, call.upper), problem.bounds, strict=True)
        )
        options: Any = {
            "lower": lower,
            "upper": upper,
            "max_steps": self.max_steps,
            "rtol": self.rtol,
        }

        @full_precision()
        def residual(x: Array, y: Array, _: None) -> tuple[Array, ...]:
            penalties = (
                jnp.sqrt(strengths[i]) * problem.terms[i].transform(x)
                for i in range(len(strengths))
            )
            return y - problem.mean(x), *penalties

        @full_precision()
        def objective(x: Array, y: Array, _: None) -> Scalar:
            return problem.with_data(y).objective(x, strengths) / 2

        if problem.loss.is_quadratic and call.has_quadratic_penalties:
            method = "levenberg-marquardt" if small else None
            estimator = Estimator.least_squares(residual, start.x, method=method, **options)
        else:
            estimator = Estimator(objective, start.x, method="newton" if small else None, **options)
        found = estimator(problem.y)
        return start._replace(x=found.x, steps=found.steps_taken, code=found._code)


class ProximalGradient(Solver):
    """For a penalty with a proximal map, and for a large linear problem with bounds.

    Attributes:
        metric: The diagonal in which steps are taken, of typical size 1.
        dual_metrics: As `Proximal` takes them.
        steepness: Likewise, for each term at a strength of 1.
    """

    metric: Float[Array, "..."] | None = None
    dual_metrics: tuple[Array, ...] = ()
    steepness: tuple[Scalar, ...] = ()

    name = "proximal"
    long_from = 10_000

    def prepare(self, problem: Problem, survey: Survey) -> tuple[Solver, Point]:
        _, point = super().prepare(problem, survey)
        x, terms = point.x, [term for term in problem.terms if term.has_prox]
        metric = _metric(survey.lengths, problem)
        bounds = [term.dual_steps(1 / metric) for term in terms]
        if any(bound is None for bound in bounds):
            metric = jnp.ones_like(x)
            bounds = [term.dual_steps(metric) for term in terms]
        bounds = [
            1.1 * _squared_norm(term.transform, x, 30) if bound is None else bound
            for term, bound in zip(terms, bounds, strict=True)
        ]
        weights = problem.loss.root_weights(problem.y)
        _, forward = jax.linearize(lambda x: weights * problem.mean(x), x)
        curvature = 2.1 * _squared_norm(lambda v: forward(v / jnp.sqrt(metric)), x, 5)
        duals = tuple(combine(jnp.zeros_like, term.transform(x)) for term in terms)
        point = point._replace(duals=duals, curvature=jnp.where(curvature > 0, curvature, 1))
        noise = noise_like(x.shape, x.dtype)
        steepness = tuple(term.value(term.transform(noise)) / x.size**0.5 for term in terms)
        kept: Any = {"metric": metric, "dual_metrics": tuple(bounds), "steepness": steepness}
        return dataclasses.replace(self, **kept), point

    def minimise(
        self, problem: Problem, strengths: Strengths, start: Point, effort: Effort
    ) -> Point:
        posed = _as_proximal((problem, strengths, self))
        posed = posed._replace(on_step=count_step if self.counting else None)
        return solve(posed, start, effort, self.max_steps or _MOST_STEPS)

    def with_derivatives(
        self, problem: Problem, strengths: Strengths, point: Point, ok: Array, effort: Effort
    ) -> Array:
        if problem.call.has_quadratic_penalties:
            return super().with_derivatives(problem, strengths, point, ok, effort)
        params = problem, strengths, self
        return derivative.with_derivatives(
            _as_proximal, params, point, ok, effort, self.max_steps or _MOST_STEPS
        )


def _as_proximal(params: tuple[Problem, Strengths, ProximalGradient]) -> Proximal:
    problem, strengths, solver = params
    call, (lower, upper) = problem.call, problem.bounds
    places = [i for i, term in enumerate(problem.terms) if term.has_prox]
    terms, least = tuple(problem.terms[i] for i in places), jnp.finfo(strengths.dtype).eps ** 2

    is_quadratic = call.is_linear and call.loss.is_quadratic
    assert solver.metric is not None
    return Proximal(
        lambda x: jax.value_and_grad(problem.smooth)(x, strengths),
        is_quadratic and all(term.has_prox or term.is_quadratic for term in problem.terms),
        terms,
        tuple(strengths[i] + least for i in places),
        lower,
        upper,
        solver.metric,
        solver.dual_metrics,
        constant(safe.norm(problem.loss.root_weights(problem.y) * problem.y)),
        constant(sum(strengths[i] * s for i, s in zip(places, solver.steepness, strict=True))),
        terms[0].as_x if len(terms) == 1 and terms[0].is_direct(call.is_bounded) else None,
    )


def _metric(lengths: Array, problem: Problem) -> Array:
    """The squared column lengths over the typical one, without the noise of their estimate."""
    if problem.call.complex_x:
        lengths = jnp.broadcast_to(lengths.max(axis=0, keepdims=True), lengths.shape)
    ratio = lengths / typical(lengths)
    ratio = jnp.where(ratio > jnp.finfo(ratio.dtype).eps, ratio, 1)
    metric = jnp.clip(1, ratio / _LENGTH_NOISE, ratio * _LENGTH_NOISE) ** 2
    tied = not all(term.penalty._is_entrywise for term in problem.terms)
    return jnp.maximum(metric, _LEAST_CURVATURE) if tied else metric


def _squared_norm(linear: Callable[[Array], PyTree], x: Array, steps: int) -> Scalar:
    """The largest eigenvalue of K'K, from below, by the power method."""

    def multiply(_: Any, v: Array) -> Array:
        image, transposed = jax.vjp(linear, safe.divide(v, safe.norm(v)))
        return transposed(image)[0]

    start = 1 + 0.9 * noise_like(x.shape, x.dtype)  # A zero could hide the longest column.
    return safe.norm(jax.lax.fori_loop(0, steps, multiply, start))
