"""The status of an answer: whether it is stationary, and whether it is an isolated minimum."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core import safe
from invjax._core.batching import in_chunks_under_vmap
from invjax._core.checks import is_traced
from invjax._core.compiling import jit
from invjax._core.status import Status, first_status
from invjax._numerics.linear import probes
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.minimize.stationarity import DataScale, verdict
from invjax.estimation._problem import Anchor, Problem
from invjax.estimation.solving._curvature import Prepared, factored, hessian_status
from invjax.estimation.solving._preconditioner import Learned, learn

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
    anchor: Anchor | None = None
    # The unknowns that were held on a bound at which their slope is infinite.
    held: Bool[Array, " n"] | None = None
    # For later solves with the Hessian at x, and with J'J, if they were found on the way.
    hessian: Prepared | None = None
    gauss_newton: Float[Array, "n n"] | None = None


def data_count(problem: Problem) -> DataScale:
    """What the shapes alone say of the data."""
    if problem.least_squares:
        return DataScale(problem.count - problem.x_layout.size, squares=True)
    return DataScale(problem.y.size)


def data_sizes(problem: Problem, x: Array, lengths: Array) -> tuple[Array, Array]:
    """The `spread` and `level` of the data, as they act on the objective at x."""
    y = problem.y
    if not y.size:
        return jnp.zeros((), x.dtype), jnp.zeros((), x.dtype)
    if problem.least_squares:
        effect = _effect_on_residual(problem, x)
        # Padding and outliers must not count towards the mean, so each datum counts as it acts.
        acts = effect(jnp.full_like(y, safe.magnitude(y)))[: y.size] ** 2
        centred = _centred(problem, acts if acts.shape == y.shape else jnp.ones_like(y))
        spread = _finite_norm(effect(centred))
        return spread, jnp.where(spread > 0, _finite_norm(effect(y)), 0)

    # For a sum of squares, random signs make this the same size as the above, on average.
    count, centred = _PROBES_IF_DENSE if problem.dense else 1, _centred(problem, jnp.ones_like(y))
    signs = 12**0.5 * probes.irregular(count * y.size, y.dtype).reshape(count, y.size)
    coupling = jax.linearize(lambda y: problem.with_y(y).gradient(x), y)[1]
    pushes = jax.vmap(lambda z: coupling(z * centred) / lengths)(signs)
    spread = _finite_norm(pushes) * (y.size / pushes.size) ** 0.5
    return spread, jnp.where(spread > 0, spread * (safe.norm(y) / safe.norm(centred)), 0)


def _effect_on_residual(problem: Problem, x: Array) -> LinearMap:
    effect = problem.data_effect(x)
    if problem.loss is None:
        return effect
    # These are the weights of the least-squares problem that has the same gradient.
    r = problem.weighted(x)
    share = jnp.where(r == 0, 1, safe.divide(problem.loss.score(r, problem.threshold), r))
    return lambda d: share * effect(d)


def _centred(problem: Problem, weights: Array) -> Array:
    """y, less the weighted mean of each of its arrays."""

    def centre(array: Array, weights: Array) -> Array:
        weights = jnp.where(jnp.isfinite(weights), weights, 0)
        return array - jnp.sum(array * safe.divide(weights, jnp.sum(weights)))

    layout = problem.y_layout
    return layout.flatten(jax.tree.map(centre, *map(layout.unflatten, (problem.y, weights))))


def _finite_norm(v: Array) -> Array:
    return jnp.linalg.norm(jnp.where(jnp.isfinite(v), v, 0))


def data_scale(problem: Problem, x: Array, lengths: Array) -> DataScale:
    """All that the test of stationarity needs to know of the data."""
    spread, level = data_sizes(problem, x, lengths)
    return data_count(problem)._replace(spread=spread, level=level)


def judged(problem: Problem, found: Found) -> Found:
    """The answer, which keeps its success only if it is stationary and its Hessian is definite."""
    # JAX lowers even the unused parts of a function with its own `vmap`, such as a costly model.
    return (_judged_in_chunks if is_traced(problem, found) else _judged_alone)(problem, found)


def _judged(problem: Problem, found: Found) -> Found:
    problem = dataclasses.replace(problem.holding(found.held), anchor=found.anchor)
    solved = found.code == int(Status.SUCCESS)
    free = problem.inside(found.x) & solved
    if not problem.dense:  # Matrix-free solvers apply the test of stationarity themselves.
        learned = found.hessian if isinstance(found.hessian, Learned) else learn(problem, found.x)
        code = hessian_status(found.x, problem, free, learned)
        return found._replace(code=jnp.where(solved, code, found.code), hessian=learned)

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
    # An anchor's linear model has only the part J'J of the Hessian.
    root = hessian.root if found.anchor is None else None
    return found._replace(
        code=code, decrement=decrement, hessian=root, gauss_newton=hessian.gauss_newton
    )


_judged_alone = jit(_judged)


@jit
def _judged_in_chunks(problem: Problem, found: Found) -> Found:
    return in_chunks_under_vmap(_judged, problem.chunk)(problem, found)
