"""Terms of statistical reconstruction, to be added up in the objective of an `Estimator`.

Each is a plain function that returns a scalar to minimise. `A` is an operator, or anything that
`as_operator` accepts.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._core import formulas
from invjax._core.checks import as_real, check_choice, check_positive, check_shape
from invjax.operators import as_real_operator

__all__ = [
    "emission",
    "huber",
    "hyperbola",
    "poisson",
    "quadratic",
    "roughness",
    "transmission",
    "weighted_least_squares",
]

Potential = Callable[[Array], Array]


def poisson(mean: ArrayLike, counts: ArrayLike) -> Float[Array, ""]:
    """The negative Poisson log-likelihood, without its constant.

    Args:
        mean: the expected counts.
        counts: the measured ones, of the same shape.

    Returns:
        `sum(mean - counts * log(mean))`. A count of 0 with a mean of 0 adds nothing, and has
        finite derivatives.

    Raises:
        ValueError: if the shapes differ.
    """
    mean = as_real(mean, "mean")
    counts = _data(counts, mean, "counts")
    return jnp.sum(formulas.poisson_loss(mean, counts))


def transmission(
    x: ArrayLike,
    counts: ArrayLike,
    A: Any,
    *,
    blank: ArrayLike,
    background: ArrayLike | None = None,
) -> Float[Array, ""]:
    """The negative log-likelihood of a transmission scan (Fessler, 1995, equations 12 and 13).

    Args:
        x: the attenuation image.
        counts: the measured counts, of shape `A.out_shape`.
        A: the projector, or anything that `as_operator` takes.
        blank: the mean counts with nothing in the scanner: a number, or one for each ray.
        background: the mean of randoms and scatter, in the same form.

    Returns:
        `poisson(blank * exp(-A x) + background, counts)`.

    Raises:
        ValueError: if the shapes do not match, or `blank` or `background` is negative.
    """
    integrals = as_real_operator(A) @ x
    counts, blank = _data(counts, integrals, "counts"), _per_ray(blank, integrals, "blank")
    mean = blank * jnp.exp(-integrals)
    if background is None:  # The logarithm is then known, even where the mean underflows.
        return jnp.sum(mean - counts * (formulas.log_mean(blank, counts) - integrals))
    return poisson(mean + _per_ray(background, integrals, "background"), counts)


def emission(
    x: ArrayLike, counts: ArrayLike, A: Any, *, background: ArrayLike = 0.0
) -> Float[Array, ""]:
    """The negative log-likelihood of an emission scan. Use `lower=0.0` and a positive start.

    Args:
        x: the activity image.
        counts: the measured counts, of shape `A.out_shape`.
        A: the projector, or anything that `as_operator` takes.
        background: the mean of randoms and scatter: a number, or one for each ray.

    Returns:
        `poisson(A x + background, counts)`.

    Raises:
        ValueError: if the shapes do not match, or `background` is negative.
    """
    mean = as_real_operator(A) @ x
    return poisson(mean + _per_ray(background, mean, "background"), counts)


def weighted_least_squares(
    x: ArrayLike, y: ArrayLike, A: Any, *, weights: ArrayLike = 1.0
) -> Float[Array, ""]:
    """Half the weighted sum of squared residuals.

    Args:
        x: the image.
        y: the data, of shape `A.out_shape`.
        A: the projector, or anything that `as_operator` takes.
        weights: a number, or one for each ray. They may depend on the data.

    Returns:
        `sum(weights * (y - A x)**2) / 2`.

    Raises:
        ValueError: if the shapes do not match, or a weight is negative.
    """
    fitted = as_real_operator(A) @ x
    return jnp.sum(_per_ray(weights, fitted, "weights") * quadratic(_data(y, fitted, "y") - fitted))


def quadratic(t: Array) -> Array:
    """The potential that smooths edges and noise alike.

    Args:
        t: differences between neighbours.

    Returns:
        `t**2 / 2`.
    """
    return t**2 / 2


def huber(delta: ArrayLike) -> Potential:
    """Huber's potential for `roughness`, which keeps edges.

    Args:
        delta: the difference between neighbours above which it counts as an edge.

    Returns:
        The function of t that is `t**2 / 2` up to `|t| = delta`, and straight beyond.

    Raises:
        ValueError: if `delta` is not above 0.
    """
    check_positive(delta, "delta")

    def potential(t: Array) -> Array:
        return formulas.huber(t, jnp.asarray(delta, t.dtype))

    return potential


def hyperbola(delta: ArrayLike) -> Potential:
    """A potential for `roughness` that keeps edges like `huber`, but is smooth.

    Args:
        delta: the difference between neighbours above which it counts as an edge.

    Returns:
        The function `delta**2 * (sqrt(1 + (t / delta)**2) - 1)` of t.

    Raises:
        ValueError: if `delta` is not above 0.
    """
    check_positive(delta, "delta")
    # This form of it does not cancel at small t.
    return lambda t: t**2 / (1 + jnp.sqrt(1 + (t / jnp.asarray(delta, t.dtype)) ** 2))


def roughness(
    x: ArrayLike, *, neighbours: int = 4, potential: Potential = quadratic
) -> Float[Array, ""]:
    """A penalty on the differences between neighbouring pixels (Fessler, 1995, equation 15).

    Args:
        x: an image with two axes.
        neighbours: 4, or 8 to add the diagonal pairs with weight `1 / sqrt(2)`.
        potential: `quadratic`, `huber(delta)`, `hyperbola(delta)`, or any elementwise function.

    Returns:
        The sum of `potential(x_j - x_k)` over the pairs of neighbours, each counted once.

    Raises:
        ValueError: if x does not have two axes.
    """
    check_choice(neighbours, (4, 8), "neighbours")
    if potential in (huber, hyperbola):
        raise TypeError("potential needs its corner, as in potential=huber(delta=0.01).")
    x = as_real(x, "x")
    if x.ndim != 2:
        raise ValueError(f"x must be an image with two axes, but has shape {x.shape}.")

    def total(first: Array, second: Array) -> Array:
        return jnp.sum(potential(first)) + jnp.sum(potential(second))

    straight = total(x[1:] - x[:-1], x[:, 1:] - x[:, :-1])
    if neighbours == 4:
        return straight
    return straight + total(x[1:, 1:] - x[:-1, :-1], x[1:, :-1] - x[:-1, 1:]) / 2**0.5


def _data(values: ArrayLike, like: Array, name: str) -> Array:
    values = as_real(values, name, like.dtype)
    check_shape(values, like.shape, name, "that of the model's data")
    return values


def _per_ray(values: ArrayLike, like: Array, name: str) -> Array:
    values = as_real(values, name, like.dtype)
    check_positive(values, name, or_zero=True)
    try:
        return jnp.broadcast_to(values, like.shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to the data's {like.shape}."
        ) from None
