"""The default method: bounded Levenberg-Marquardt from several starts, which race."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks
from invjax._core.batching import chunked_map
from invjax._core.status import Status
from invjax._numerics.implicit import constant, implicit_solution
from invjax._numerics.levenberg_marquardt import levenberg_marquardt, with_jacobian
from invjax._numerics.newton import DampedNewton, State
from invjax.kinetics._glls import linear_start
from invjax.kinetics._models import Model, Params
from invjax.kinetics._problem import Curve, Method, Problem, Solved
from invjax.kinetics._search import Grid, best_starts, make_grid

# Solves are stepped this many at a time, which keeps their Jacobians in the cache.
_LANES = 256
_STEPS_A_ROUND = 2


class LM(Method):
    """Bounded Levenberg-Marquardt, from the best points of a grid over the nonlinear parameters.

    A `LinearSystem` has no bounds to lay a grid in, and starts from `LS`. The answer is
    differentiated by the implicit function theorem, with a parameter on its bound held there.

    Args:
        max_steps: for each start.
        rtol: stop once the answer is within about `rtol` times the norm of the residual of the
            optimum. The default is 1e-6 in float64, a few millionths of a standard error.
    """

    max_steps: Array
    rtol: Float[Array, ""] | None

    keeps_bounds: ClassVar[bool] = True

    def __init__(self, *, max_steps: int = 500, rtol: ArrayLike | None = None) -> None:
        self.max_steps = jax.device_put(
            jnp.int32.dtype.type(checks.as_count(max_steps, "max_steps"))
        )
        self.rtol = None if rtol is None else checks.as_scalar(rtol, "rtol")
        if self.rtol is not None:
            checks.check_positive(self.rtol, "rtol", or_zero=True)

    def check(self, model: Model, fixed: list[str], bounded: list[str]) -> None:
        if not _has_grid(model) and not model.offers("transfer"):
            raise ValueError(
                f"{type(model).__name__}.parameters must give finite default bounds, inside which "
                "a start is searched for."
            )

    def plan(self, problem: Problem, fixed: Params, weights: Array | None) -> Grid | None:
        if not _has_grid(problem.forward.model):
            return None
        return make_grid(*constant((problem, fixed, weights)))

    def solve(
        self, problem: Problem, plan: Any, curves: Curve, wanted: Bool[Array, " n"]
    ) -> Solved:
        state = self._minimise(*constant((problem, plan, curves)), wanted)
        code = jnp.where(state.done, state.code, int(Status.MAX_STEPS))

        def differentiable(x: Array, curve: Curve, ok: Array) -> Array:
            bounds = {"lower": problem.lower, "upper": problem.upper}
            return implicit_solution(_gradient, x, (problem, curve), **bounds, ok=ok)

        x = jax.vmap(differentiable)(state.x, curves, wanted & (code == int(Status.SUCCESS)))
        return Solved(x, code, state.steps)

    def _solver(self, problem: Problem, curve: Curve) -> DampedNewton:
        dtype = problem.lower.dtype
        rtol = float(jnp.finfo(dtype).eps) ** 0.385 if self.rtol is None else constant(self.rtol)
        return levenberg_marquardt(
            with_jacobian(lambda x: problem.residual(x, curve)),
            lower=problem.lower,
            upper=problem.upper,
            rtol=jnp.asarray(rtol, dtype),
            orthogonal=problem.forward.table is None or dtype == jnp.float32,
        )

    def _minimise(self, problem: Problem, grid: Grid | None, curves: Curve, wanted: Array) -> State:
        """The best state of each curve. Steps go only to the solves that still need them."""

        def starts(curve: Curve) -> Array:
            if grid is None:
                return linear_start(problem, curve)[None]
            return best_starts(problem, grid, curve)

        x = chunked_map(starts, curves, 64)
        n, rivals = x.shape[:2]
        lanes = min(n * rivals, 1 if problem.forward.table is None else _LANES)

        def curve_of(solve: Array) -> Curve:
            return jax.tree.map(lambda leaf: leaf[solve // rivals], curves)

        def init(item: tuple[Array, Array]) -> State:
            return self._solver(problem, curve_of(item[0])).init(item[1])

        def advance(solve: Array, state: State) -> State:
            solver = self._solver(problem, curve_of(solve))
            return jax.lax.fori_loop(0, _STEPS_A_ROUND, lambda _, s: solver.step(s), state)

        def running(states: State) -> Array:
            by_curve = jax.tree.map(lambda leaf: leaf.reshape(n, rivals, *leaf.shape[1:]), states)
            worth = wanted[:, None] & _in_the_race(by_curve) & (by_curve.steps < self.max_steps)
            return worth.ravel()

        def one_round(states: State) -> State:
            (chosen,) = jnp.nonzero(running(states), size=lanes, fill_value=n * rivals)
            real = jnp.minimum(chosen, n * rivals - 1)
            new = jax.vmap(advance)(real, jax.tree.map(lambda leaf: leaf[real], states))
            return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), states, new)

        states = chunked_map(init, (jnp.arange(n * rivals), x.reshape(n * rivals, -1)), lanes)
        states = jax.lax.while_loop(lambda states: running(states).any(), one_round, states)
        values = jnp.nan_to_num(states.model.value, nan=jnp.inf).reshape(n, rivals)
        best = jnp.arange(n) * rivals + jnp.argmin(values, axis=1)
        return jax.tree.map(lambda leaf: leaf[best], states)


def _in_the_race(states: State) -> Bool[Array, "n rivals"]:
    """The unfinished solves that lead, or that could still overtake their curve's leader."""
    value = jnp.nan_to_num(states.model.value, nan=jnp.inf)
    lead = jnp.min(value, axis=1, keepdims=True)
    hope = 2 * states.decrement**2
    return ~states.done & ((value == lead) | (value - hope < lead * (1 - 1e-4)))


def _has_grid(model: Model) -> bool:
    return all(math.isfinite(bound) for pair in model.ranges().values() for bound in pair)


def _gradient(x: Array, shared: tuple[Problem, Curve]) -> Array:
    problem, curve = shared
    residual, jacobian = with_jacobian(lambda x: problem.residual(x, curve))(x)
    return jnp.sum(jacobian * residual[:, None], axis=0)
