"""What the methods need to know when they run on the real form of a complex problem."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from invjax._core.checks import Shape
from invjax.operators import Operator, Product, RealForm, join, split


def has_two_parts(A: Operator) -> bool:
    """Whether this whitened operator gives the real and the imaginary parts of complex data."""
    return isinstance(A.right if isinstance(A, Product) else A, RealForm)


def same_for_both_parts(A: Operator, sizes: Array) -> Array:
    """Give both rows of a complex datum the size of the larger.

    With a real x one of them may be nothing but rounding, as the sines of a Fourier matrix are at
    its highest frequency. A method that divided by that row's size would magnify the noise.
    """
    return jnp.broadcast_to(sizes.max(axis=0), sizes.shape) if has_two_parts(A) else sizes


class ComplexView(Operator):
    """A whitened real form as a user's step function sees it: on complex arrays again.

    If x is real, so is what the adjoint returns.
    """

    form: Operator
    complex_x: bool = eqx.field(static=True)

    _complex = True

    @property
    def in_shape(self) -> Shape:
        return self.form.in_shape[self.complex_x :]

    @property
    def out_shape(self) -> Shape:
        return self.form.out_shape[1:]

    def apply(self, x: Array) -> Array:
        return join(self.form.apply(split(x) if self.complex_x else jnp.real(x)))

    def apply_transpose(self, y: Array) -> Array:
        x = self.form.apply_transpose(split(jnp.conj(y)))
        return jnp.conj(join(x)) if self.complex_x else x
