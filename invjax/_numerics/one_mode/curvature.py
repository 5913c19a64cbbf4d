"""The Hessian of an objective that has reverse mode only, by differences of exact gradients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from invjax._core.batching import chunked_map
from invjax._numerics.one_mode.jacobians import CHUNK, Function, of_moved, reverse_linearized


def gradient_jacobians(
    output: Function,
    box: Callable,
    least_squares: bool,
    _: Function,
    moved: tuple[int, ...],
    arrays: list[Array],
) -> list[PyTree]:
    """The Jacobians of an objective's value and gradient, by differences of exact gradients.

    The first array is x, `output` is the objective or its residual, and `box(arrays)` gives the
    bounds, which no step crosses. The Hessian is symmetric, so the differences are taken along the
    few unknowns, whatever is being moved.
    """
    x, (lower, upper) = arrays[0], box(arrays)
    part, at = of_moved(
        lambda a: output([a[0] + a[-1], *a[1:-1]]), (*moved, len(arrays)), [*arrays, 0 * x]
    )

    def pulled(shift: Array, weights: Array) -> tuple[Array, list[Array]]:
        """The output at x + shift, and the gradient of its product with the weights."""
        value, pull = jax.vjp(lambda values: part([*values, shift]), at[:-1])
        return value, pull(weights)[0]

    def ends(steps: Array) -> tuple[Array, Array]:
        """The shifts ahead along each unknown and then behind, and the distances between them."""
        ahead, behind = (jnp.clip(x + side * steps, lower, upper) - x for side in (1, -1))
        return jnp.concatenate([jnp.diag(ahead), jnp.diag(behind)]), ahead - behind

    method = _least_squares_curvature if least_squares else _objective_curvature
    slopes, curvature = method(pulled, ends, x, lambda x: output([x, *arrays[1:]]))
    return list(zip(slopes, curvature, strict=True))


def _quotient(values: Array, distances: Array) -> Array:
    """Differences between the first and the second half of the values, over their distances."""
    ahead, behind = jnp.split(values, 2)
    distances = jnp.expand_dims(distances, range(1, values.ndim)).astype(values.dtype)
    return jnp.where(distances > 0, (ahead - behind) / distances, 0)


def _least_squares_curvature(
    pulled: Callable, ends: Callable, x: Array, residual: Callable
) -> tuple:
    """J'J is exact. Only the small term sum(r Hessian(r)) is differenced, with r held fixed."""
    n, eps = len(x), float(jnp.finfo(x.dtype).eps)
    r, jacobian = reverse_linearized(residual, x)
    lengths = jnp.linalg.norm(jacobian, axis=0)
    # A step that changes the residual by 1 % is a fraction of an error bar, whatever the origin.
    steps = jnp.maximum(0.01 * jnp.linalg.norm(r) / lengths, 100 * eps * jnp.abs(x))
    shifts, distances = ends(jnp.where(lengths > 0, steps, 0))
    shifts = jnp.concatenate([jnp.zeros((n + 1, n), x.dtype), shifts])
    weights = jnp.concatenate([r[None], jacobian.T, jnp.tile(r[None], (2 * n, 1))])
    gradients = chunked_map(lambda pair: pulled(*pair)[1], (shifts, weights), CHUNK)
    curvature = [g[1 : n + 1] + _quotient(g[n + 1 :], distances) for g in gradients]
    return [g[0] for g in gradients], curvature


def _objective_curvature(pulled: Callable, ends: Callable, x: Array, _: Callable) -> tuple:
    """Each step is adjusted until it raises the objective by a small but measurable share."""
    n, eps = len(x), float(jnp.finfo(x.dtype).eps)
    shortest = max(eps**0.5 / 10, 100 * eps) * jnp.abs(x)

    def attempt(carry: tuple) -> tuple:
        count, steps, *_ = carry
        shifts, distances = ends(steps)
        shifts = jnp.concatenate([jnp.zeros((1, n), x.dtype), shifts])
        values, gradients = chunked_map(lambda s: pulled(s, jnp.ones((), x.dtype)), shifts, CHUNK)
        # The second difference of the values. On a bound it would be one-sided, and says nothing.
        rise = jnp.abs(values[1 : n + 1] + values[n + 1 :] - 2 * values[0]) / jnp.abs(values[0])
        both_sides = distances > 1.9 * steps
        factor = jnp.where(rise <= 0.01, 1, jnp.nan_to_num(jnp.sqrt(1e-3 / rise)))
        factor = jnp.where(rise < eps ** (2 / 3), 30, jnp.maximum(factor, 1 / 30))
        better = jnp.where(
            both_sides & (values[0] != 0), jnp.maximum(factor * steps, shortest), steps
        )
        curvature = [_quotient(g[1:], distances) for g in gradients]
        return count + 1, better, jnp.any(better != steps), ([g[0] for g in gradients], curvature)

    start = 0, eps ** (1 / 3) * 10 * jnp.where(x != 0, jnp.abs(x), 1), jnp.asarray(True)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(attempt, start)[3])
    return jax.lax.while_loop(lambda c: c[2] & (c[0] < 5), attempt, (*start, blank))[3]
