"""The criterion and the two norms at strengths that the search did not try."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.compiling import jit
from invjax._core.status import Status
from invjax._numerics.iterate import Accuracy, Iterate
from invjax.regularization._route import Curve
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.nonlinear import _trial
from invjax.regularization.nonlinear._choose import Reading
from invjax.regularization.nonlinear._prepare import Prepared
from invjax.regularization.nonlinear._trial import Anchor, Columns, Request, reads_traces
from invjax.regularization.objective import ScaledObjective
from invjax.rules import StrengthRule


@jit
def read(
    prepared: Prepared,
    point: Iterate,
    at: Strengths,
    given: Array | None,
    rule: StrengthRule | None,
    accuracy: Accuracy,
) -> Reading:
    """The curve at the user's strengths, or about the fit's own, solved from strong to weak."""
    objective, traces = prepared.objective, reads_traces(rule)
    factors = 2 ** jnp.linspace(-5, 5, 11, dtype=at.dtype)[:, None]
    count = len(objective.terms)
    points = at[None, :count] * factors ** objective.terms[0].degree
    if given is not None:
        points = jax.vmap(objective.scaled_strengths)(given)
    # A tuned option stays as it was chosen.
    points = jnp.concatenate([points, jnp.tile(at[None, count:], (len(points), 1))], axis=1)
    end = jnp.int32(prepared.plan.columns if traces else 1)

    def visit(carry: tuple[Columns, Scalar, Anchor], strengths: Strengths) -> tuple[tuple, Reading]:
        columns, dof, anchor = carry
        request = Request(strengths, first=jnp.int32(0), end=end, dof=dof, accuracy=accuracy)
        columns = _trial.solve(prepared, columns, request)
        trial = _trial.measure(prepared, request, columns, False, traces=traces)
        trial = _trial.with_log_det(prepared, trial, anchor)
        value = jnp.nan * trial.misfit if rule is None else _trial.criterion(prepared, rule, trial)
        solved = columns.main.code == int(Status.SUCCESS)
        reading = Reading.of(trial, jnp.where(solved, value, jnp.nan))
        return (columns, trial.dof_guess, reading.anchor), reading

    order, zero = jnp.argsort(-points[:, 0]), jnp.zeros((), at.dtype)
    first = Columns.of(point, prepared.plan.columns), zero, Anchor(at, zero + jnp.nan, zero)
    _, readings = jax.lax.scan(visit, first, points[order])
    return jax.tree.map(lambda values: values[jnp.argsort(order)], readings)


@jit
def in_user_units(
    objective: ScaledObjective, readings: Reading, rule: StrengthRule | None
) -> Curve:
    term, unit = objective.terms[0], objective.y_unit
    criterion = readings.criterion + (0 if rule is None else rule._degree * jnp.log(unit))
    norm = term.unit * readings.roughness[:, 0] ** (1 / term.degree)
    return Curve(
        strength=jax.vmap(objective.user_strengths)(readings.strengths),
        criterion=jnp.where(jnp.isfinite(criterion), criterion, jnp.nan),
        residual_norm=unit * jnp.sqrt(readings.misfit),
        penalty_norm=norm if len(objective.terms) == 1 else jnp.nan * norm,
    )
