"""Minimising a function of a few variables: Newton's method, and scans along each axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._numerics import search
from invjax._numerics.newton import FRESH, DampedNewton, Quadratic, State
from invjax._numerics.trees import either

Function = Callable[[Array], Array]


class Minimum(NamedTuple):
    """`side` is -1 or 1 for a variable whose best value lies at that end of the range."""

    x: Float[Array, " k"]
    side: Int[Array, " k"]
    stationary: Bool[Array, ""]


def _quadratic(function: Function, x: Array) -> Quadratic:
    """In forward mode, which stores nothing along a long factorization."""

    def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return Quadratic(value, gradient, hessian)


def _unvisited(x: Array) -> State:
    """A state at an infinite value."""
    model = Quadratic(jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x), jnp.diag(jnp.ones_like(x)))
    return DampedNewton(lambda _: model).fresh(x)._replace(model=model)


def descend(
    function: Function, start: Array, bounds: tuple[Array, Array], rtol: ArrayLike, steps: ArrayLike
) -> State:
    """Newton's method. With `steps` of `FRESH` it does not even evaluate the start."""
    solver = DampedNewton(lambda x: _quadratic(function, x), *bounds, rtol)
    return solver.solve(start, steps, _unvisited(start))


def minimize(
    function: Function, on_rows: Function, grid: Float[Array, " points"], k: int, *, slack: Array
) -> Minimum:
    """Newton's method from the best point of the diagonal, in the cube that `grid` spans.

    It starts again whenever a scan along one axis finds a point that is lower by `slack`.
    `on_rows` gives the function at each row of a matrix.
    """
    shape = (k, len(grid), k)
    diagonal = jnp.linspace(grid[0], grid[-1], k * len(grid)).reshape(k, -1, 1)
    rtol = float(jnp.finfo(grid.dtype).eps) ** 0.5

    def one_round(carry: tuple) -> tuple:
        rounds, best, _, _ = carry
        axes = jnp.where(jnp.eye(k, dtype=bool)[:, None], grid[None, :, None], best.x[None, None])
        points = jnp.where(rounds == 0, jnp.broadcast_to(diagonal, shape), axes).reshape(-1, k)
        values = search.finite_or_inf(on_rows(points))
        lower = (values.min() < best.model.value - slack) & (rounds <= 2 * k)
        start, steps = points[jnp.argmin(values)], jnp.where(lower, 50, FRESH)
        found = descend(function, start, (grid[0], grid[-1]), rtol, steps)
        return rounds + 1, either(lower, found, best), values.reshape(k, -1), lower

    start = 0, _unvisited(jnp.zeros(k, grid.dtype)), jnp.zeros(shape[:2], grid.dtype), True
    _, best, values, _ = jax.lax.while_loop(lambda carry: carry[-1], one_round, start)

    level = best.model.value + slack
    index, side = jax.vmap(search.best_on_grid)(jnp.maximum(values, level))
    side = jnp.where(values[jnp.arange(k), index] <= level, side, 0)
    flat = (side != 0) | (jnp.abs(best.model.gradient) < 100 * slack)
    return Minimum(best.x, side, flat.all() & jnp.isfinite(level))
