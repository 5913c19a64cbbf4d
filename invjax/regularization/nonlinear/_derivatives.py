"""The derivatives of a solution, of its degrees of freedom, and of a chosen strength.

The solvers run on constants. Each function here returns a value that is already known, and gives it
the derivatives that the conditions for a minimum imply. Their work is traced only when a derivative
is taken.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from invjax._core import lapack
from invjax._core.compiling import jit
from invjax._core.derivative_rule import custom_jvp
from invjax._core.hooks import overrides
from invjax._numerics.iterate import Iterate
from invjax._numerics.linear import dense
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.proximal import derivative
from invjax._numerics.search import HALF_WIDTH
from invjax._numerics.trees import constant, guarded
from invjax.penalties import Penalty
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.nonlinear import _trial
from invjax.regularization.nonlinear._linearization import Dense, by_cg
from invjax.regularization.nonlinear._prepare import Prepared
from invjax.regularization.nonlinear._trial import Anchor, Columns, Request, Trial, reads_traces
from invjax.regularization.objective import Objective, ScaledObjective, survey
from invjax.regularization.solvers import LARGEST_NEWTON, ActiveSet, FixedPoint, ProximalGradient
from invjax.rules import StrengthRule

# The relative residual of an adjoint solve that gives the signs of a gradient.
_SIGNS_ONLY = 0.05


@custom_jvp
def _known(value: PyTree, inputs: PyTree, *, function: Callable[[Any], PyTree]) -> PyTree:
    """`value`, which is `function(inputs)`, with the derivatives of that."""
    return value


@_known.def_jvp
def _(primals: tuple, tangents: tuple, *, function: Callable[[Any], PyTree]) -> tuple:
    (value, inputs), (_, moved) = primals, tangents
    change = eqx.filter_jvp(function, (inputs,), (moved,))[1]
    return _known(value, inputs, function=function), change


def differentiable(prepared: Prepared, source: Objective, ok: Array) -> Prepared:
    """The prepared objective, with the derivatives of `source`; or with none, unless `ok`."""
    objective = prepared.objective.on(guarded(source.with_finite_data()[0], ok))
    # A penalty's default option, and the margin of a rule, follow from the survey.
    has_default = any(overrides(term.penalty, Penalty, "completed") for term in objective.terms)
    if has_default or (prepared.plan.is_smooth and not prepared.plan.is_linearized):
        first, unfilled = objective.survey, objective.on(objective.source, complete=False)
        sizes = _known((first.variation, first.log_strengths), unfilled, function=_surveyed_sizes)
        first = first._replace(variation=sizes[0], log_strengths=sizes[1])
        objective = dataclasses.replace(unfilled, survey=first).completed(first.variation)
    return prepared.with_objective(objective.with_baseline_derivative())


def _surveyed_sizes(objective: ScaledObjective) -> tuple[Scalar, Strengths]:
    found = survey(objective)
    return found.variation, found.log_strengths


def solution(prepared: Prepared, objective: ScaledObjective, point: Iterate, ok: Array) -> Array:
    """`point.x`, with the derivatives of the objective's minimum; or with none, unless `ok`."""
    solver, shape = prepared.solver, point.x.shape
    if isinstance(solver, FixedPoint):
        return solver.with_derivatives(objective, point, ok)
    if isinstance(solver, ProximalGradient) and any(term.has_prox for term in objective.terms):
        params = solver, objective
        return derivative.with_derivatives(
            _as_proximal, params, point, ok, objective.accuracy, solver.limit
        )
    inverse = None
    if isinstance(solver, ActiveSet):
        inverse = _by_qr
    elif objective.matrices is None and point.x.size > LARGEST_NEWTON:
        inverse = _by_cg
    lower, upper = (jnp.broadcast_to(bound, shape).ravel() for bound in objective.bounds)
    flat = implicit_solution(
        _gradient, point.x.ravel(), objective, lower=lower, upper=upper, ok=ok, inverse=inverse
    )
    return flat.reshape(shape)


def _as_proximal(params: tuple[ProximalGradient, ScaledObjective]) -> Any:
    solver, objective = params
    return solver.pose(objective)


def _gradient(flat: Array, objective: ScaledObjective) -> Array:
    return jax.grad(objective.value)(flat.reshape(objective.shape)).ravel() / 2


def _by_qr(flat: Array, objective: ScaledObjective, free: Array) -> LinearMap:
    return Dense(objective, flat.reshape(objective.shape), free, differentiable=False).solve


def _by_cg(flat: Array, objective: ScaledObjective, free: Array) -> LinearMap:
    """The exact Hessian's inverse. A solve that does not converge gives NaN."""
    shape, rtol = objective.shape, float(jnp.finfo(flat.dtype).eps) ** 0.7
    x = flat.reshape(shape)
    hessian = jax.linearize(lambda x: _gradient(x, objective).reshape(shape), x)[1]
    solve = by_cg(objective, x, hessian, free.reshape(shape), rtol, 5 * x.size)

    def inverse(b: Array) -> Array:
        found, converged = solve(b.reshape(shape))
        return jnp.where(converged, found, jnp.nan).ravel()

    return inverse


def _moving_trial(prepared: Prepared, request: Request, columns: Columns, traces: bool) -> Trial:
    """The trial of solved columns, with derivatives in the objective and in the strengths."""
    objective, ok = prepared.objective.at(request.strengths, request.accuracy), jnp.asarray(True)
    x, nudge = solution(prepared, objective, columns.main, ok), columns.nudge
    xs, data = x[None], objective.data
    if traces and not prepared.plan.is_linearized:
        nudge = data.nudge(objective.y, objective.mean(x), jnp.asarray(request.dof))

        def nudged(item: tuple[Array, Iterate]) -> Array:
            probe, point = item
            moved = objective.with_data(data.nudged(objective.y, nudge * probe))
            return solution(prepared, moved, point, ok)

        others = jax.tree.map(lambda leaf: leaf[1:], columns.points)
        xs = jnp.concatenate([xs, jax.lax.map(nudged, (prepared.probes, others))])
    columns = Columns(columns.points._replace(x=xs), nudge)
    return _trial.measure(prepared, request, columns, False, traces=traces, differentiable=True)


def dof(prepared: Prepared, request: Request, columns: Columns, value: Scalar) -> Scalar:
    """The dof of a smooth fit, with their derivatives."""
    return _known(value, (prepared, request, columns), function=_dof)


def _dof(inputs: tuple[Prepared, Request, Columns]) -> Scalar:
    return _moving_trial(*inputs, traces=True).dof


@jit
def criterion_gradient(
    prepared: Prepared, rule: StrengthRule, request: Request, columns: Columns
) -> Strengths:
    """The criterion's gradient in the logs of the strengths, by one adjoint solve a column."""
    if not prepared.plan.is_smooth:  # The search then reads only its signs.
        loose = jnp.full_like(request.accuracy.goal, _SIGNS_ONLY)
        request = request._replace(accuracy=request.accuracy._replace(goal=loose))

    def criterion(u: Strengths) -> Scalar:
        moved = request._replace(strengths=jnp.exp(u))
        trial = _moving_trial(prepared, moved, columns, reads_traces(rule))
        return _trial.criterion(prepared, rule, trial)

    return jax.grad(criterion)(jnp.log(request.strengths))


def chosen_strengths(
    prepared: Prepared,
    rule: StrengthRule,
    request: Request,
    columns: Columns,
    *,
    free: Bool[Array, " k"],
    settled: Bool[Array, ""],
) -> Strengths:
    """The strengths of the `request`, with the derivatives of the rule's optimum.

    Those that are not `free` lie at an end of their range, and stay there. Unless the search has
    `settled`, the derivatives of the others are NaN.
    """
    inputs = guarded((prepared, rule), free.any())
    return jnp.exp(_optimum(inputs, request, columns, free, settled))


@custom_jvp
def _optimum(
    inputs: tuple, request: Request, columns: Columns, free: Array, settled: Array
) -> Array:
    """The logs u of the strengths, at which the criterion's central differences F(u) are 0."""
    return jnp.log(request.strengths)


@_optimum.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array | None]:
    """du = -(dF/du)^-1 dF, by the implicit function theorem."""
    (inputs, request, columns, free, settled), u = primals, _optimum(*primals)
    # One strength was found as a zero of F itself, and several as a zero of the gradient.
    width = HALF_WIDTH if len(u) == 1 else float(jnp.finfo(u.dtype).eps) ** 0.2
    offsets = width * jnp.eye(len(u), dtype=u.dtype)
    offsets = jnp.concatenate([-offsets, offsets])

    def solve(offset: Array) -> Columns:
        moved = request._replace(strengths=request.strengths * jnp.exp(offset))
        return _trial.solve(constant(inputs[0]), columns, moved)

    differences = functools.partial(_differences, request, offsets, jax.lax.map(solve, offsets))
    curvature = dense.restrict(jax.jacfwd(differences)(u, inputs), free)
    push = eqx.filter_jvp(differences, (u, inputs), (None, tangents[0]))[1]
    usable = settled & jnp.isfinite(dense.cholesky((curvature + curvature.T) / 2)).all()
    inverse = jnp.where(usable, lapack.pinv(curvature) if len(u) > 1 else 1 / curvature, jnp.nan)
    inverse = jnp.where(free[:, None] & free[None, :], inverse, 0)
    return u, None if push is None else -inverse @ jnp.where(free, push, 0)


def _differences(
    request: Request,
    offsets: Array,
    solved: Columns,
    u: Array,
    inputs: tuple[Prepared, StrengthRule],
) -> Array:
    """F(u): along each axis, the criterion a little above u less that a little below."""
    prepared, rule = inputs

    def trial(item: tuple[Array, Columns]) -> Trial:
        offset, columns = item
        moved = request._replace(strengths=jnp.exp(u + offset))
        return _moving_trial(prepared, moved, columns, reads_traces(rule))

    def difference(pair: Trial) -> Scalar:
        below = jax.tree.map(lambda leaf: leaf[0], pair)
        anchor = Anchor(below.strengths, below.dof, jnp.zeros_like(below.dof))

        def criterion(trial: Trial) -> Scalar:
            return _trial.criterion(prepared, rule, _trial.with_log_det(prepared, trial, anchor))

        return jnp.diff(jax.vmap(criterion)(pair))[0]

    trials = jax.lax.map(trial, (offsets, solved))
    pairs = jax.tree.map(lambda leaf: leaf.reshape(2, len(u), *leaf.shape[1:]), trials)
    return jax.vmap(difference, in_axes=1)(pairs)
