"""The global search: score a grid, and refine its best point by Brent's or Newton's method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._core import lapack
from invjax._core.status import Status, first_status
from invjax._numerics.minimize.implicit import free_set
from invjax._numerics.minimize.newton import FRESH, DampedNewton, Quadratic, State
from invjax._numerics.search import _line
from invjax._numerics.search._line import Found
from invjax._numerics.trees import either

Function = Callable[[Array], Array]

# The longest step of Newton's method, in the log of a strength.
_STRIDE = 4.0


def scan(
    function: Function,
    on_rows: Function,
    grid: Float[Array, " points"],
    k: int = 1,
    *,
    terms: ArrayLike = 1,
    stepwise: bool = False,
) -> Found:
    """The global minimum of a function of k variables, each within the range of `grid`.

    Args:
        function: from a vector of k variables to a number, which is NaN where it cannot be had.
            For k > 1 it is differentiated twice, in forward mode.
        on_rows: the same function at each row of a matrix, by whatever means is cheapest. For
            k = 1 the rows are the grid in its order, so that one solve may start from the last.
        grid: increasing values to try.
        k: how many variables there are.
        terms: the number of data, if the function is a log-likelihood divided by that number.
        stepwise: whether the function of one variable is constant between the points of the grid.
    """
    if k > 1:
        # The criteria come from normal equations, and may keep under half of their digits.
        rounding = 10 * float(jnp.finfo(grid.dtype).eps) ** 0.4
        return _scan_several(function, on_rows, grid, k, rounding / terms)
    values = on_rows(grid[:, None])
    if not stepwise:
        return _line.refine(lambda x: function(x[None]), grid, values)
    best, side = _line.best_on_grid(values)
    code = first_status((~jnp.isfinite(values[best]), Status.BREAKDOWN))
    return Found(grid[best][None], side[None], code, value=values[best])


def polish(slope: Function, found: Found) -> Found:
    """Improve a scan of one variable by secant steps on the slope, which keeps more digits."""
    if found.curvature is None:
        return found
    x, resolution = found.x[0], _line.value_resolution(found.x)
    reach = jnp.where(found.side[0] == 0, 20 * resolution, 0)
    # The secant method's error is far below its last step, so a step this short leaves rounding.
    last_step = float(jnp.finfo(x.dtype).eps) ** 0.6
    x, _, _ = _line.descend(
        lambda x: (slope(x[None])[0], None),
        x,
        found.curvature,
        (x - reach, x + reach),
        stride=4 * resolution,
        tolerance=last_step,
        max_steps=4,
    )
    return found._replace(x=x[None])


def _quadratic(function: Function, x: Array) -> Quadratic:
    """A convex model, with its minimum within a stride. Near a minimum it is Taylor's.

    Its derivatives are in forward mode, which stores nothing along a long factorization.
    """

    def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    levels, vectors = lapack.eigh(hessian)
    levels = jnp.maximum(jnp.abs(levels), jnp.abs(gradient @ vectors) / _STRIDE)
    return Quadratic(value, gradient, (vectors * levels[None, :]) @ vectors.T)


def _unvisited(x: Array) -> State:
    """A state of Newton's method at an infinite value, which any real point improves on."""
    model = Quadratic(jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x), jnp.diag(jnp.ones_like(x)))
    return DampedNewton(lambda _: model).fresh(x)._replace(model=model)


def _descend(
    function: Function, start: Array, grid: Array, slack: Array, wanted: Array
) -> tuple[State, Array]:
    """Newton's method if it is `wanted`, and the side of each variable that a bound has stopped.

    The range ends where the function stops being finite. A short step across that edge sets a
    bound, because Newton's method would only crawl along it.
    """
    rtol = float(jnp.finfo(grid.dtype).eps) ** 0.5  # Newton's next step squares this error.

    def advance(carry: tuple) -> tuple:
        state, low, high = carry
        # The model is evaluated here and handed over, so that an edge can be seen in it.
        newton = DampedNewton(lambda _: model, low, high, rtol)
        trial = jnp.where(state.steps == FRESH, start, newton.propose(state))
        model, step = _quadratic(function, trial), trial - state.x
        length = jnp.abs(step).max()
        edge = ~model.finite() & (length < 2) & (step * state.x > 0) & (jnp.abs(step) > length / 4)
        low = jnp.where(edge & (step < 0), state.x, low)
        high = jnp.where(edge & (step > 0), state.x, high)
        new = newton.step(state, start)
        # A step that promises less than the slack is refused only because of rounding.
        settled = (new.steps > 0) & (new.x == state.x).all() & (new.decrement**2 < slack)
        return new._replace(code=jnp.where(settled, int(Status.SUCCESS), new.code)), low, high

    def going(carry: tuple) -> Array:
        return wanted & ~carry[0].done & (carry[0].steps < 50)

    bounds = jnp.full_like(start, grid[0]), jnp.full_like(start, grid[-1])
    state, low, high = jax.lax.while_loop(going, advance, (_unvisited(start), *bounds))
    gradient = state.model.gradient
    side = jnp.where(free_set(state.x, gradient, low, high), 0, -jnp.sign(gradient))
    return state, side.astype(jnp.int32)


def _scan_several(function: Function, on_rows: Function, grid: Array, k: int, slack: Any) -> Found:
    """Newton's method from the best point of the diagonal, in the cube that `grid` spans.

    It starts again whenever a scan along one axis finds a point that is lower by `slack`.
    """
    shape = (k, len(grid), k)
    diagonal = jnp.linspace(grid[0], grid[-1], k * len(grid)).reshape(k, -1, 1)

    def one_round(carry: tuple) -> tuple:
        rounds, (best, stops), _, _ = carry
        axes = jnp.where(jnp.eye(k, dtype=bool)[:, None], grid[None, :, None], best.x[None, None])
        points = jnp.where(rounds == 0, jnp.broadcast_to(diagonal, shape), axes).reshape(-1, k)
        values = _line.finite_or_inf(on_rows(points))
        lower = (values.min() < best.model.value - slack) & (rounds <= 2 * k)
        found = _descend(function, points[jnp.argmin(values)], grid, slack, lower)
        return rounds + 1, either(lower, found, (best, stops)), values.reshape(k, -1), lower

    nowhere = _unvisited(jnp.zeros(k, grid.dtype)), jnp.zeros(k, jnp.int32)
    start = 0, nowhere, jnp.zeros(shape[:2], grid.dtype), True
    _, (best, stops), values, _ = jax.lax.while_loop(lambda carry: carry[-1], one_round, start)

    level = best.model.value + slack
    index, side = jax.vmap(_line.best_on_grid)(jnp.maximum(values, level))
    side = jnp.where(values[jnp.arange(k), index] <= level, side, 0)
    side = jnp.where(stops != 0, stops, side)
    flat = (side != 0) | (jnp.abs(best.model.gradient) < 100 * slack)
    settled = best.code == int(Status.SUCCESS)
    stationary = (flat.all() | settled) & jnp.isfinite(level)
    return Found(best.x, side, first_status((~stationary, Status.NOT_STATIONARY)))
