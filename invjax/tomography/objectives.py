"""Terms of statistical reconstruction, to be added up in the objective of an `Estimator`.

Each is a plain function that returns a scalar to minimise. `A` is an operator, or anything that
`as_operator` accepts.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._core.checks import as_real, check_choice, check_positive, check_shape
from invjax.operators import as_operator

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
    """The negative Poisson log-likelihood, sum(mean - counts * log(mean)), less its constant.

    A count of 0 with a mean of 0 adds nothing, and has finite derivatives.
    """
    mean = as_real(mean, "mean")
    counts = _data(counts, mean, "counts")
    return jnp.sum(mean - counts * _log_mean(mean, counts))


def transmission(
    x: ArrayLike,
    counts: ArrayLike,
    A: Any,
    *,
    blank: ArrayLike,
    background: ArrayLike | None = None,
) -> Float[Array, ""]:
    """`poisson` for the mean `blank * exp(-A x) + background` (Fessler, 1995, equations 12, 13)."""
    integrals = as_operator(A) @ x
    counts, blank = _data(counts, integrals, "counts"), _per_ray(blank, integrals, "blank")
    mean = blank * jnp.exp(-integrals)
    if background is None:  # The logarithm is then known, even where the mean underflows.
        return jnp.sum(mean - counts * (_log_mean(blank, counts) - integrals))
    return poisson(mean + _per_ray(background, integrals, "background"), counts)


def emission(
    x: ArrayLike, counts: ArrayLike, A: Any, *, background: ArrayLike = 0.0
) -> Float[Array, ""]:
    """`poisson` for the mean `A x + background`. Use `lower=0.0` and a positive start."""
    mean = as_operator(A) @ x
    return poisson(mean + _per_ray(background, mean, "background"), counts)


def weighted_least_squares(
    x: ArrayLike, y: ArrayLike, A: Any, *, weights: ArrayLike = 1.0
) -> Float[Array, ""]:
    """sum(weights * (y - A x)**2) / 2. The weights may depend on the data."""
    fitted = as_operator(A) @ x
    return jnp.sum(_per_ray(weights, fitted, "weights") * quadratic(_data(y, fitted, "y") - fitted))


def quadratic(t: Array) -> Array:
    """The potential t**2 / 2."""
    return t**2 / 2


def huber(delta: ArrayLike) -> Potential:
    """The potential that is t**2 / 2 up to |t| = delta and straight beyond, which keeps edges."""
    check_positive(delta, "delta")

    def potential(t: Array) -> Array:
        corner = jnp.asarray(delta, t.dtype)
        return jnp.where(jnp.abs(t) <= corner, t**2 / 2, corner * (jnp.abs(t) - corner / 2))

    return potential


def hyperbola(delta: ArrayLike) -> Potential:
    """The potential delta**2 (sqrt(1 + (t / delta)**2) - 1): like `huber`, but smooth."""
    check_positive(delta, "delta")
    # This form of it does not cancel at small t.
    return lambda t: t**2 / (1 + jnp.sqrt(1 + (t / jnp.asarray(delta, t.dtype)) ** 2))


def roughness(
    x: ArrayLike, *, neighbours: int = 4, potential: Potential = quadratic
) -> Float[Array, ""]:
    """The sum of `potential(x_j - x_k)` over each pair of neighbouring pixels, counted once.

    With 8 neighbours, diagonal pairs have weight 1 / sqrt(2) (Fessler, 1995, equation 15).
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


def _log_mean(mean: Array, counts: Array) -> Array:
    # Masking every zero count would also hide the derivative in that count, and so its noise.
    return jnp.log(jnp.where((counts == 0) & (mean <= 0), 1, mean))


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
