"""The criterion and the two norms at strengths that the search did not try."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.compiling import jit
from invjax._core.status import Status
from invjax._numerics.proximal.problem import Effort, Point
from invjax.regularization._fit import Curve
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.general import _trial
from invjax.regularization.general._choose import Reading, reads_traces
from invjax.regularization.general._problem import Problem
from invjax.regularization.general._trial import Columns, Request, Work
from invjax.rules import StrengthRule


@jit
def read(
    work: Work,
    point: Point,
    at: Strengths,
    given: Array | None,
    rule: StrengthRule | None,
    effort: Effort,
) -> Reading:
    """The curve at the user's strengths, or about the fit's own, solved from strong to weak."""
    factors = 2 ** jnp.linspace(-5, 5, 11, dtype=at.dtype)[:, None]
    points = at[None, :] * factors ** work.problem.terms[0].degree
    if given is not None:
        points = jax.vmap(work.problem.scaled)(given)
    end = jnp.int32(work.columns if reads_traces(rule) else 1)

    def visit(carry: tuple[Columns, Scalar], strengths: Strengths) -> tuple[tuple, Reading]:
        columns = _trial.solve(
            work, carry[0], Request(strengths, jnp.int32(0), end, carry[1], effort)
        )
        trial = _trial.measure(work, strengths, columns, reads_traces(rule))
        value = (
            jnp.nan * trial.misfit
            if rule is None
            else _trial.criterion(work, rule, strengths, trial)
        )
        value = jnp.where(columns.main.code == int(Status.SUCCESS), value, jnp.nan)
        dof = jnp.clip(jnp.nan_to_num(trial.dof), 0, 0.9 * trial.observations)
        return (columns, dof), Reading(strengths, value, trial.misfit, trial.roughness)

    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (work.columns, *leaf.shape)), point)
    order, one = jnp.argsort(-points[:, 0]), jnp.ones((), at.dtype)
    _, readings = jax.lax.scan(visit, (Columns(copies, one), 0 * one), points[order])
    return jax.tree.map(lambda values: values[jnp.argsort(order)], readings)


@jit
def in_user_units(problem: Problem, readings: Reading, rule: StrengthRule | None) -> Curve:
    term, unit = problem.terms[0], problem.y_unit
    criterion = readings.criterion + (0 if rule is None else rule._degree * jnp.log(unit))
    norm = term.unit * readings.roughness[:, 0] ** (1 / term.degree)
    return Curve(
        jax.vmap(problem.unscaled)(readings.strengths),
        jnp.where(jnp.isfinite(criterion), criterion, jnp.nan),
        unit * jnp.sqrt(readings.misfit),
        norm if len(problem.terms) == 1 else jnp.nan * norm,
    )
