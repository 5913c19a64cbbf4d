"""The default method: bounded Levenberg-Marquardt from several starts, which race."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks
from invjax._core.batching import chunked_map
from invjax._core.status import Status, first_status
from invjax._numerics import dense
from invjax._numerics.implicit import implicit_solution
from invjax._numerics.levenberg_marquardt import GaussNewton, levenberg_marquardt, with_jacobian
from invjax._numerics.newton import FRESH, DampedNewton, State
from invjax._numerics.trees import constant, either
from invjax.kinetics._glls import linear_start
from invjax.kinetics._models import Model, Params
from invjax.kinetics._problem import Curve, Method, Problem, Solved
from invjax.kinetics._search import Grid, best_starts, make_grid
from invjax.kinetics._signal import total

# Solves are stepped this many at a time, which keeps their Jacobians in the cache.
_LANES = 256
_BLOCK = 64
# A later start goes on while this many times the decrease that it predicts would put it ahead by
# this share of the sum of squares.
_HOPE = 1.05
_MARGIN = 1e-4
# After this many steps a solve is crawling along a flat valley, and holds up its whole chunk.
_CRAWL = 40


class _Best(NamedTuple):
    x: Float[Array, " free"]
    value: Float[Array, ""]
    code: Array
    steps: Array


class _Lane(NamedTuple):
    """A solve in progress: which curve, which of its starts, and the best of the earlier ones."""

    item: Array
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

    def _minimise(self, problem: Problem, grid: Grid | None, curves: Curve, wanted: Array) -> _Best:
        """Each lane works through one curve's starts, and then takes the next curve in the queue.

        So steps go only to the curves that need them, and no answer depends on its neighbours.
        """
        if grid is None:
            starts = chunked_map(
                lambda c: linear_start(problem, c)[None], curves, problem.forward.batch
            )
        else:
            starts = chunked_map(lambda curve: best_starts(problem, grid, curve), curves, _BLOCK)
        n, rivals = starts.shape[:2]
        width = min(n, 1 if problem.forward.table is None else _LANES)
        # Item n stands for none: reading it is clamped, and writing it is dropped.
        queue = jnp.nonzero(wanted, size=n + 1, fill_value=n)[0]

        def advance(lane: _Lane) -> _Lane:
            curve = jax.tree.map(lambda leaf: leaf[lane.item], curves)
            return self._advance(problem, curve, starts[lane.item, lane.rival], lane)

        def step_all(carry: tuple[_Lane, _Best, Array]) -> tuple[_Lane, _Best, Array]:
            lanes, answers, taken = carry
            lanes = jax.vmap(advance)(lanes)
            finished = lanes.rival == rivals
            answers = jax.tree.map(lambda a, b: a.at[lanes.item].set(b), answers, lanes.best)
            turn = taken + jnp.cumsum(finished, dtype=taken.dtype)
            item = jnp.where(finished, queue[turn - 1], lanes.item)
            return lanes._replace(item=item, rival=lanes.rival % rivals), answers, turn[-1]

        def copies(tree: Any, count: int) -> Any:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)

        state = self._solver(problem, _first(curves)).fresh(starts[0, 0])
        answers = _Best(starts[:, 0], *copies((state.model.value, jnp.int32(0), jnp.int32(0)), n))
        best = jax.tree.map(lambda leaf: leaf[:width], answers)
        lanes = _Lane(queue[:width], jnp.zeros(width, jnp.int32), copies(state, width), best)
        carry = lanes, answers, jnp.int32(width)
        return jax.lax.while_loop(lambda carry: jnp.any(carry[0].item < n), step_all, carry)[1]

    def _advance(self, problem: Problem, curve: Curve, start: Array, lane: _Lane) -> _Lane:
        """One evaluation, which begins a solve or is one step of it."""
        state = self._solver(problem, curve).step(lane.state, start)
        value, best = state.model.value, lane.best
        leads = (lane.rival == 0) | (value < best.value * (1 - _MARGIN)) | jnp.isnan(best.value)
        hopeful = value - _HOPE * state.decrement**2 / 2 < best.value * (1 - _MARGIN)
        # The table's slope has tiny jumps, and an optimum that lies on one stalls the solver.
        stalled = state.code == int(Status.NOT_STATIONARY)
        stalled |= (state.steps >= _CRAWL) & (self.rtol is None)
        close = stalled & (state.decrement**2 < 1e-6 * value)
        ended = state.done | close | (state.steps >= self.max_steps) | ~(leads | hopeful)
        code = first_status(
            (close, Status.SUCCESS), (~state.done, Status.MAX_STEPS), otherwise=state.code
        )
        best = either(ended & leads, _Best(state.x, value, code, state.steps), best)
        state = state._replace(steps=jnp.where(ended, FRESH, state.steps))
        return _Lane(lane.item, lane.rival + ended.astype(jnp.int32), state, best)

    def _solver(self, problem: Problem, curve: Curve) -> DampedNewton:
        dtype = problem.lower.dtype
        rtol = float(jnp.finfo(dtype).eps) ** 0.385 if self.rtol is None else self.rtol

        linearized = with_jacobian(lambda x: problem.residual(x, curve))
        solver = levenberg_marquardt(
            linearized,
            lower=problem.lower,
            upper=problem.upper,
            rtol=jnp.asarray(rtol, dtype),
            orthogonal=True,
        )
        if problem.forward.table is None:
            return solver

        return solver._replace(evaluate=lambda x: _normal_equations(*linearized(x)))


def _normal_equations(r: Float[Array, " m"], jacobian: Float[Array, "m n"]) -> GaussNewton:
    """r'r, J'r and J'J in one pass."""
    rows, n = [*jacobian.T, r], jacobian.shape[1]
    pairs = [(i, j) for i in range(n + 1) for j in range(i + 1)]
    sums = dict(zip(pairs, dense.dots([(rows[i], rows[j]) for i, j in pairs]), strict=True))
    curvature = jnp.array([[sums[max(i, j), min(i, j)] for j in range(n)] for i in range(n)])
    return _Unrolled(sums[n, n] / 2, jnp.stack([sums[n, j] for j in range(n)]), curvature)


class _Unrolled(GaussNewton):
    def times(self, v: Array) -> Array:
        return total(self.curvature[:, j] * v[j] for j in range(len(v)))


def _first(curves: Curve) -> Curve:
    return jax.tree.map(lambda leaf: leaf[0], curves)


def _has_grid(model: Model) -> bool:
    return all(math.isfinite(bound) for pair in model._ranges().values() for bound in pair)


def _gradient(x: Array, shared: tuple[Problem, Curve]) -> Array:
    problem, curve = shared
    residual, jacobian = with_jacobian(lambda x: problem.residual(x, curve))(x)
    return jnp.sum(jacobian * residual[:, None], axis=0)
