"""The work that the solves at all strengths share."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from invjax._core import lapack
from invjax._numerics.iterate import Accuracy, Iterate
from invjax._numerics.linear.probes import apart, draw
from invjax.operators import Stack
from invjax.regularization._system import Scalar
from invjax.regularization.engines._conjugate import estimate_null_dim
from invjax.regularization.engines.common._pattern import anchors
from invjax.regularization.objective import Objective, ScaledObjective, signs, survey
from invjax.regularization.solvers import Checked, Matrices, Solver, Spectra

# A singular value of the penalties below this many times eps of the largest counts as 0.
_NULL_IN_EPS = 10


class Plan(NamedTuple):
    """How the fit is measured. It is known before anything is compiled.

    Attributes:
        probes: How many random vectors estimate a trace.
        is_dense: Whether the penalties are quadratic, and the problem small enough for matrices.
        is_linearized: Whether the traces are those of the linearized fit. If not, they come from
            solving again for nudged data.
        has_likelihood: Whether the rule needs a log-determinant.
        tunes_options: Whether the search has a variable for the penalties' open options.
        is_smooth: Whether the criterion is solved for closely enough, and is smooth enough, for
            the choice to have a derivative.
        null_dim: The dimension of the penalties' null space, if it is needed and is declared.
    """

    probes: int
    is_dense: bool
    is_linearized: bool
    has_likelihood: bool
    tunes_options: bool
    is_smooth: bool
    null_dim: int | None

    @property
    def columns(self) -> int:
        """How many solves a trial takes."""
        return 1 if self.is_linearized else 1 + self.probes


def declared_null_dim(objective: Objective) -> int | None:
    """The dimension of the quadratic penalties' null space, if their structure shows it."""
    if not (penalties := objective.penalty_operators):
        return 0
    found = anchors(Stack(penalties), factorize=objective.unknowns <= 2**16)
    return None if found is None else len(found)


class Prepared(eqx.Module):
    """All that a solve at any strength needs.

    Attributes:
        objective: Scaled, with its survey.
        solver: One of ours.
        own_solver: The user's, which ours then checks; or None.
        probes: Random signs on the data.
        finite: Whether the data, and the model at the start, are.
        null_dim: The dimension of the penalties' null space, or 0 if the rule does not need it.
        null_rows: For a dense problem, rows that span that space, and rows of zeros; or None.
        plan: How the fit is measured.
    """

    objective: ScaledObjective
    solver: Solver
    own_solver: Solver | None
    probes: Float[Array, "k ..."]
    finite: Bool[Array, ""]
    null_dim: Scalar
    null_rows: Float[Array, "n n"] | None
    plan: Plan = eqx.field(static=True)

    def minimise(self, objective: ScaledObjective, start: Iterate) -> Iterate:
        solver = self.solver if self.own_solver is None else Checked(self.own_solver, self.solver)
        return solver.solve(objective, start)

    def with_objective(self, objective: ScaledObjective) -> "Prepared":
        return dataclasses.replace(self, objective=objective)

    def with_source(self, source: Any) -> "Prepared":
        """A program copies what it returns, so a `Prepared` is passed on and kept without it."""
        return self.with_objective(dataclasses.replace(self.objective, source=source))


def prepare(
    source: Objective,
    plan: Plan,
    solvers: tuple[Solver, Solver | None],
    accuracy: Accuracy,
    key: PRNGKeyArray,
) -> tuple[Prepared, Iterate]:
    """The shared work, without the objective's source; and the first iterate."""
    source, finite = source.with_finite_data()
    objective = ScaledObjective.of(source)
    found = survey(objective)
    objective = dataclasses.replace(objective.completed(found.variation), survey=found)
    objective = objective.at(jnp.exp(found.log_strengths), accuracy)
    if plan.is_dense:
        objective = dataclasses.replace(objective, matrices=Matrices.of(objective))
    if not any(term.has_prox for term in objective.terms):
        objective = dataclasses.replace(objective, spectra=Spectra.of(objective))

    zero, count = jnp.zeros((), objective.y.dtype), jnp.int32(0)
    start = Iterate(x=found.start, duals=(), curvature=zero, gap=zero, steps=count, code=count)
    solver, own_solver = solvers
    solver, start = solver.init(objective, start)
    if own_solver is not None:
        own_solver, start = own_solver.init(objective, start)
    probes = draw(apart(key), plan.probes, objective.y.shape, objective.y.dtype)
    null_dim, null_rows = _null_space(objective, plan)
    prepared = Prepared(
        objective=objective,
        solver=solver,
        own_solver=own_solver,
        probes=jax.vmap(objective.data.seen)(probes),
        finite=finite & found.finite,
        null_dim=null_dim,
        null_rows=null_rows,
        plan=plan,
    )
    return prepared.with_source(None), start


def _null_space(objective: ScaledObjective, plan: Plan) -> tuple[Scalar, Array | None]:
    dtype, shape = objective.y.dtype, objective.shape
    if not plan.has_likelihood or plan.null_dim is not None:
        return jnp.asarray(plan.null_dim or 0, dtype), None
    if not plan.is_dense:
        gram = jax.grad(lambda v: jnp.sum(objective.roughness(v)) / 2)
        probes = jax.vmap(lambda seed: signs(shape, dtype, seed))(jnp.arange(16))
        return estimate_null_dim(gram, probes, 5000), None
    rows = objective.matrices.penalty_rows(jnp.ones(len(objective.terms), dtype))
    rows = jnp.pad(rows, ((0, max(rows.shape[1] - len(rows), 0)), (0, 0)))
    _, values, vectors = lapack.svd(rows)
    null = values <= _NULL_IN_EPS * jnp.finfo(dtype).eps * values[0]
    return jnp.sum(null).astype(dtype), jnp.where(null[:, None], vectors, 0)
