"""A reconstruction and its forward map, as one function from weighted data to their fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from invjax._core import checks, safe
from invjax._core.batching import chunked_map
from invjax._core.precision import users_precision
from invjax._core.result import Result
from invjax.operators import as_operator, as_real_problem, identity, join, split, whiten

_CHUNK = 8  # reconstructions that run at once


class Predictor(NamedTuple):
    """The data of a risk, and the way to fit them.

    Its arrays are real: complex data have a leading axis for their two parts.
    """

    reconstruct: Callable[[Array], Any]
    forward: Callable[[PyTree], Array]
    background: Array | None
    white: Float[Array, "..."]  # the data times the roots of their weights
    root_weights: Float[Array, "..."]
    valid: Bool[Array, ""]  # False if traced data or weights were unusable
    is_complex: bool

    @property
    def observations(self) -> Float[Array, ""]:
        return jnp.sum(self.root_weights > 0, dtype=self.white.dtype)

    def joined(self, parts: Float[Array, "..."]) -> Inexact[Array, "..."]:
        """An array in the form of the user's y."""
        return join(parts) if self.is_complex else parts

    def parts(self, data: Inexact[Array, "..."]) -> Float[Array, "..."]:
        """The inverse of `joined`."""
        return split(data) if self.is_complex else data

    @users_precision()
    def predict(self, white: Float[Array, "..."]) -> tuple[Float[Array, "..."], Bool[Array, ""]]:
        """The weighted fit to any weighted data, and whether the reconstruction succeeded."""
        y = self.joined(safe.divide(white, self.root_weights))
        found: Any = self.reconstruct(y)
        is_result = isinstance(found, Result)
        x, ok = (found.x, jnp.all(found.success)) if is_result else (found, True)
        fitted = self.forward(jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0), x))
        checks.check_shape(fitted, y.shape, "A applied to reconstruct(y)", "that of y")
        if not self.is_complex:
            checks.check_real(fitted.dtype, "A applied to reconstruct(y), for a real y,")
        fitted = fitted.astype(y.dtype)
        if self.background is not None:
            fitted += self.background
        return self.root_weights * self.parts(fitted), jnp.asarray(ok)


def predictor(reconstruct: Any, A: Any, y: Any, weights: Any, background: Any = None) -> Predictor:
    """Check the arguments that every risk has."""
    if not callable(reconstruct):
        raise TypeError(f"reconstruct must be a function of y, not {type(reconstruct).__name__}.")
    y = checks.as_numbers(y, "y")
    problem = as_real_problem(identity(y.shape), y, weights, None, real=False)
    whitener, white, _, valid = whiten(identity(problem.y.shape), problem.y, problem.weights)
    finite = jnp.isfinite(white)
    if background is not None:
        convert = checks.as_numbers if problem.complex_x else checks.as_real
        background = convert(background, "background", white.dtype)
        if background.ndim > 0:
            checks.check_shape(background, y.shape, "background", "that of y")
        checks.check_finite(background, "background")
    return Predictor(
        reconstruct=reconstruct,
        forward=A if callable(A) and not hasattr(A, "shape") else _on_a_batch(A, y.ndim),
        background=background,
        # A bad item is made harmless here and NaN at the end, so that it spoils no shared gradient.
        white=jnp.where(finite, white, 0),
        root_weights=whitener @ jnp.ones_like(white),
        valid=finite.all() & valid,
        is_complex=problem.complex_x,
    )


def _on_a_batch(A: Any, data_axes: int) -> Callable[[Array], Array]:
    """The product with A, for each item if the data have more axes than A gives."""
    operator = as_operator(A)
    batch_axes = data_axes - len(operator.out_shape)

    def forward(x: Any) -> Array:
        x, product = checks.as_numbers(x, "reconstruct(y)"), operator.__matmul__
        if x.shape[batch_axes:] == operator.in_shape:  # Otherwise the product names the shapes.
            for _ in range(batch_axes):
                product = jax.vmap(product)
        return product(x)

    return forward


def for_each(function: Callable[[Array], PyTree], items: Array) -> PyTree:
    """The stacked results of a function that runs the user's reconstruction."""
    if len(items) > 1:
        try:
            return chunked_map(function, items, _CHUNK)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
            # It looks at its data, as NumPy code does. Outside jit it can take them one at a time.
            if checks.is_traced(items):
                raise
    return jax.tree.map(lambda *results: jnp.stack(results), *map(function, items))
