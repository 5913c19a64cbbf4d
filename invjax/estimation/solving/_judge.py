"""The status of an answer: whether it is stationary, and whether it is an isolated minimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core.batching import in_chunks_under_vmap
from invjax._core.compiling import jit
from invjax._core.status import Status, first_status
from invjax._numerics.linear import probes
from invjax._numerics.minimize.stationarity import DataScale, verdict
from invjax.estimation._problem import Problem
from invjax.estimation.solving._curvature import factored, hessian_status

# One probe measures a sum over many unknowns well, but a few unknowns need several.
_PROBES_IF_DENSE = 4


class Found(NamedTuple):
    """A flat answer, in the units of its problem.

    On a dense problem `SUCCESS` says only that the solver has stopped, until it has been `judged`.
    """

    x: Float[Array, " n"]
    steps: Int[Array, ""]
    code: Int[Array, ""]
    # The solver's own measure of its distance from the minimum.
    decrement: Float[Array, ""]
    # Whether that met a tolerance which the user gave.
    reached: Bool[Array, ""]
    # Whether the solver's sums of squares were safe from overflow and underflow.
    in_range: Bool[Array, ""]


def data_count(problem: Problem) -> DataScale:
    """What the shapes alone say of the data."""
    if problem.least_squares:
        return DataScale(problem.function.size - problem.x_layout.size, squares=True)
    return DataScale(problem.y.size)


def data_sizes(problem: Problem, x: Array, lengths: Array) -> tuple[Array, Array]:
    """The `spread` and `level` of the data, as they act on the objective at x."""
    y, layout = problem.y, problem.y_layout
    centred = layout.flatten(jax.tree.map(lambda a: a - jnp.mean(a), layout.unflatten(y)))
    if problem.least_squares:
        effect = jax.jvp(lambda y: problem.with_y(y).residual(x), (y,), (centred.astype(y.dtype),))[
            1
        ]
    else:
        # For a sum of squares, random signs make this the same size as the line above, on average.
        count = _PROBES_IF_DENSE if problem.dense else 1
        signs = 12**0.5 * probes.irregular(count * y.size, y.dtype).reshape(count, y.size)
        coupling = jax.linearize(lambda y: problem.with_y(y).gradient(x), y)[1]
        effect = jax.vmap(lambda z: coupling(z * centred.astype(y.dtype)) / lengths)(signs)
        effect *= (y.size / effect.size) ** 0.5
    spread = jnp.linalg.norm(jnp.where(jnp.isfinite(effect), effect, 0))
    unit = jnp.max(jnp.abs(y), initial=0)
    ratio = jnp.linalg.norm(y / unit) / jnp.linalg.norm(centred.astype(y.dtype) / unit)
    return spread, jnp.where(spread > 0, spread * ratio, 0)


def data_scale(problem: Problem, x: Array, lengths: Array) -> DataScale:
    """All that the test of stationarity needs to know of the data."""
    spread, level = data_sizes(problem, x, lengths)
    return data_count(problem)._replace(spread=spread, level=level)


@jit
def judged(problem: Problem, found: Found) -> Found:
    """The answer, which keeps its success only if it is stationary and its Hessian is definite."""
    return in_chunks_under_vmap(_judged, problem.chunk)(problem, found)


def _judged(problem: Problem, found: Found) -> Found:
    solved = found.code == int(Status.SUCCESS)
    free = problem.inside(found.x) & solved
    if not problem.dense:  # Matrix-free solvers apply the test of stationarity themselves.
        code = hessian_status(found.x, problem, free)
        return found._replace(code=jnp.where(solved, code, found.code))

    hessian = factored(found.x, problem, free)
    at, definite = hessian.distance, hessian.code == int(Status.SUCCESS)
    # This Hessian is more accurate than the solver's. But only the solver's distance includes the
    # unknowns that lie on a bound and should leave it.
    decrement = jnp.maximum(jnp.where(definite, at.decrement, 0), found.decrement)
    missed = jnp.where(definite & (found.decrement <= 2 * at.decrement), 0, found.decrement)
    assert at.step is not None
    step = jnp.where(definite, jnp.abs(at.step), 0)
    step += missed / jnp.where(at.lengths > 0, at.lengths, 1) / len(step) ** 0.5
    at = at._replace(decrement=decrement, step=step)
    stationary = verdict(at, data_scale(problem, found.x, at.lengths), found.reached)
    # If the solver saw no distance left, then its Hessian had too few digits to show it.
    blind = definite & (found.decrement < decrement / 10)
    code = first_status(
        (~solved, found.code),
        (stationary == int(Status.SUCCESS), hessian.code),
        (blind, Status.OUT_OF_DIGITS),
        otherwise=stationary,
    )
    return found._replace(code=code, decrement=decrement)
