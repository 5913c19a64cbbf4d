"""The sum of absolute values."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax.operators import Operator, as_operator
from invjax.penalties._base import Penalty
from invjax.penalties._lengths import length, shrunk


class L1(Penalty):
    """The sum of `|J x|`, which makes `J x` sparse. With no J it is the lasso.

    The absolute value of a complex number is its modulus.

    Args:
        J: a matrix or an operator, such as a wavelet transform or a second difference.
    """

    J: Operator | None

    def __init__(self, J: Any = None) -> None:
        self.J = None if J is None else as_operator(J, name="J")

    def transform(self, x: Array) -> Array:
        """`J x`."""
        if self.J is None:
            return x
        if x.shape != self.J.in_shape:
            if x.size != self.J.in_size or min(x.ndim, len(self.J.in_shape)) > 1:
                raise ValueError(f"J in L1 takes shape {self.J.in_shape}, but x has {x.shape}.")
            x = x.reshape(self.J.in_shape)
        return self.J.astype(x.real.dtype) @ x

    def value(self, z: Array) -> Float[Array, ""]:
        """The sum of the absolute values."""
        return jnp.sum(length(z))

    def prox(self, z: Array, step: Array) -> Array:
        """Soft thresholding."""
        return shrunk(z, length(z), step, step)

    def homogeneity(self) -> int:
        """1."""
        return 1
