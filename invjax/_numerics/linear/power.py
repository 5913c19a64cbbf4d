"""The power method."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from invjax._core import safe


def largest_eigenvalue(
    matvec: Callable[[Array], Array], start: Float[Array, "..."], steps: int
) -> Float[Array, ""]:
    """A lower bound on the largest eigenvalue of a positive semidefinite matrix.

    It is the length of the last of `steps` products, each with the one before scaled to length 1.
    It is 0 if `start` is in the null space, and it is differentiated through the products.
    """

    def multiply(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        vector, length = carry
        product = matvec(safe.divide(vector, length))
        return (product, safe.norm(product)), None

    (_, length), _ = jax.lax.scan(multiply, (start, safe.norm(start)), length=steps)
    return length
