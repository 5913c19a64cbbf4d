"""The default method: bounded Levenberg-Marquardt from several starts, keeping the best."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks
from invjax._core.batching import chunked_map
from invjax._core.status import Status, first_status
from invjax._numerics.linear import dense
from invjax._numerics.minimize.implicit import implicit_solution
from invjax._numerics.minimize.lanes import copies, in_lanes
from invjax._numerics.minimize.levenberg_marquardt import (
    GaussNewton,
    levenberg_marquardt,
    with_jacobian,
)
from invjax._numerics.minimize.newton import FRESH, DampedNewton, State
from invjax._numerics.minimize.stationarity import DataScale
from invjax._numerics.trees import constant, either
from invjax.kinetics.inputs import total
from invjax.kinetics.methods._glls import linear_start
from invjax.kinetics.methods._problem import Curve, Method, Problem, Solved, linearized
from invjax.kinetics.methods._search import Grid, best_starts, make_grid
from invjax.kinetics.models import Model, Params

# Solves are stepped this many at a time, which keeps their Jacobians in the cache.
_LANES = 256
_BLOCK = 64
# A later start is abandoned once it cannot win: when `_HOPE` times the decrease that its quadratic
# model predicts would not beat the best sum of squares so far by the fraction `_MARGIN`.
_HOPE = 1.05
_MARGIN = 1e-4
# After this many steps a solve is crawling along a flat valley, and holds up its whole chunk.
_CRAWL = 40
# It then stops at this distance from the optimum, relative to the norm of its residual.
_CRAWL_RTOL = 7e-4


class _Best(NamedTuple):
    x: Float[Array, " free"]
    value: Float[Array, ""]
    code: Array
    steps: Array


class _Lane(NamedTuple):
    """A solve in progress: which of the curve's starts, and the best of the earlier ones."""

    rival: Array
    state: State
    best: _Best


class LM(Method):
    """Bounded Levenberg-Marquardt, from the best points of a grid over the nonlinear parameters.

    A `LinearSystem` has no bounds to lay a grid in, and starts from `LS`. The answer is
    differentiated by the implicit function theorem, with a parameter on its bound held there.

    Args:
        max_steps: for each start.
        rtol: stop once the answer is within about `rtol` times the norm of the residual of the
            optimum. The default is 1e-6 in float64, a few millionths of a standard error,
            and 1e-3 for a curve that has not met that in 40 steps.
    """

    max_steps: np.ndarray
    rtol: Float[Array, ""] | None

    _keeps_bounds: ClassVar[bool] = True

    def __init__(self, *, max_steps: int = 500, rtol: ArrayLike | None = None) -> None:
        self.max_steps = np.asarray(checks.as_count(max_steps, "max_steps"), np.int32)
        self.rtol = None if rtol is None else checks.as_scalar(rtol, "rtol")
        if self.rtol is not None:
            checks.check_positive(self.rtol, "rtol", or_zero=True)

    def _check(self, model: Model, fixed: list[str], bounded: list[str]) -> None:
        if not _has_grid(model) and not model._offers("_transfer"):
            raise ValueError(
                f"{type(model).__name__}.parameters must give finite default bounds, inside which "
                "a start is searched for."
            )

    def _plan(self, problem: Problem, fixed: Params, weights: Array | None) -> Grid | None:
        if not _has_grid(problem.forward.model):
            return None
        return make_grid(*constant((problem, fixed, weights)))

    def _solve(
        self, problem: Problem, plan: Any, curves: Curve, wanted: Bool[Array, " n"]
    ) -> Solved:
        best = constant(self)._minimise(*constant((problem, plan, curves)), wanted)

        def differentiable(x: Array, curve: Curve, ok: Array) -> Array:
            low, high = problem.lower, problem.upper
            return implicit_solution(_gradient, x, (problem, curve), lower=low, upper=high, ok=ok)

        ok = wanted & (best.code == int(Status.SUCCESS))
        return Solved(jax.vmap(differentiable)(best.x, curves, ok), best.code, best.steps)

    def _is_isolated(self, problem: Problem, curve: Curve, x: Array) -> Bool[Array, ""]:
        """The Hessian must be positive definite off the bounds, by more than its rounding."""
        free = (x > problem.lower) & (x < problem.upper)
        hessian = dense.restrict(jax.jacfwd(_gradient)(x, (problem, curve)), free)
        root = dense.solve_lower(dense.cholesky(hessian), jnp.diag(free.astype(x.dtype)))
        # How far rounding alone can move each parameter, squared. One with no effect is moved
        # across its whole range, and one that others can replace by more than its own effect.
        blur = float(jnp.finfo(x.dtype).eps) * jnp.sum(root**2, axis=0)
        return jnp.all((blur <= problem.widths() ** 2) & (blur * jnp.diag(hessian) < 1))

    def _minimise(self, problem: Problem, grid: Grid | None, curves: Curve, wanted: Array) -> _Best:
        """The best of each curve's starts, which it tries one after another."""
        if grid is None:
            starts = chunked_map(
                lambda c: linear_start(problem, c)[None], curves, problem.forward.batch
            )
        else:
            starts = chunked_map(lambda curve: best_starts(problem, grid, curve), curves, _BLOCK)
        state = self._solver(problem, jax.tree.map(lambda a: a[0], curves)).fresh(starts[0, 0])
        blank = _Best(state.x, state.model.value, state.code, jnp.int32(0))
        answers = copies(blank, len(starts))._replace(x=starts[:, 0])
        lane, width = (
            _Lane(blank.steps, state, blank),
            1 if problem.forward.table is None else _LANES,
        )
        advance = functools.partial(self._advance, problem)
        return in_lanes(advance, lane, answers, (curves, starts), wanted, width)

    def _advance(self, problem: Problem, lane: _Lane, item: tuple[Curve, Array]) -> tuple:
        """One evaluation, which begins a solve or is one step of it."""
        curve, starts = item
        state = self._solver(problem, curve).step(lane.state, starts[lane.rival])
        value, best = state.model.value, lane.best
        leads = (lane.rival == 0) | (value < best.value * (1 - _MARGIN)) | jnp.isnan(best.value)
        hopeful = value - _HOPE * state.decrement**2 / 2 < best.value * (1 - _MARGIN)
        close = (state.steps >= _CRAWL) & (self.rtol is None) & state.meets(_CRAWL_RTOL)
        ended = state.done | close | (state.steps >= self.max_steps) | ~(leads | hopeful)
        code = first_status(
            (close, Status.SUCCESS), (~state.done, Status.MAX_STEPS), otherwise=state.code
        )
        best = either(ended & leads, _Best(state.x, value, code, state.steps), best)
        state = state._replace(steps=jnp.where(ended, FRESH, state.steps))
        rival = lane.rival + ended.astype(jnp.int32)
        return _Lane(rival % len(starts), state, best), best, rival == len(starts)

    def _solver(self, problem: Problem, curve: Curve) -> DampedNewton:
        dtype = problem.lower.dtype
        rtol = float(jnp.finfo(dtype).eps) ** 0.385 if self.rtol is None else self.rtol

        def with_residual(x: Array) -> tuple[Array, Array]:
            fitted, jacobian = linearized(problem, x, curve)
            return curve.roots * (fitted - curve.values), jacobian

        solver = levenberg_marquardt(
            with_residual,
            lower=problem.lower,
            upper=problem.upper,
            rtol=jnp.asarray(rtol, dtype),
        )
        # Activity has a true zero, so the whole curve is signal.
        size, frames = jnp.linalg.norm(curve.roots * curve.values), jnp.sum(curve.roots > 0)
        data = DataScale(frames - len(problem.free), size, size, squares=True)
        solver = solver._replace(data=data)
        if problem.forward.table is None:
            return solver

        return solver._replace(evaluate=lambda x: _normal_equations(*with_residual(x)))


def _normal_equations(r: Float[Array, " m"], jacobian: Float[Array, "m n"]) -> GaussNewton:
    """r'r, J'r and J'J in one pass."""
    rows, n = [*jnp.unstack(jacobian, axis=1), r], jacobian.shape[1]
    pairs = [(i, j) for i in range(n + 1) for j in range(i + 1)]
    sums = dict(zip(pairs, dense.dots([(rows[i], rows[j]) for i, j in pairs]), strict=True))
    curvature = dense.from_entries(
        [[sums[max(i, j), min(i, j)] for j in range(n)] for i in range(n)]
    )
    return _Unrolled(sums[n, n] / 2, jnp.stack([sums[n, j] for j in range(n)]), curvature)


class _Unrolled(GaussNewton):
    def times(self, v: Array) -> Array:
        pairs = zip(jnp.unstack(self.curvature, axis=1), jnp.unstack(v), strict=True)
        return total(column * entry for column, entry in pairs)


def _has_grid(model: Model) -> bool:
    return all(math.isfinite(bound) for pair in model._ranges().values() for bound in pair)


def _gradient(x: Array, shared: tuple[Problem, Curve]) -> Array:
    problem, curve = shared
    residual, jacobian = with_jacobian(lambda x: problem.residual(x, curve))(x)
    return jnp.sum(jacobian * residual[:, None], axis=0)
