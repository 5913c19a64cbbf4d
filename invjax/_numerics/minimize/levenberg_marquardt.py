"""Bounded Levenberg-Marquardt (Marquardt, 1963, with the scaling of Moré, 1978)."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from invjax._numerics.linear import dense
from invjax._numerics.minimize.newton import DampedNewton, Quadratic
from invjax._numerics.minimize.stationarity import Distance

Linearized = Callable[[Array], tuple[Float[Array, " m"], Float[Array, "m n"]]]


class GaussNewton(Quadratic):
    """The model of |r|^2 / 2 whose curvature is J'J."""

    # Gauss-Newton gains its digits only linearly, so the default asks for fewer than Newton's.
    digits: ClassVar[float] = 0.6

    def size(self, at: Distance) -> Array:
        """|r|, which makes `rtol` the relative offset of Bates and Watts (1981)."""
        return at.misfit

    def hidden_rounding(self, at: Distance) -> Array:
        """A sum of squares cancels nothing, but its residuals may hide an offset."""
        return 0.01 * self.value


class FactoredGaussNewton(GaussNewton):
    """The same with `curvature` holding L, where L L' = J'J, for ill-conditioned Jacobians."""

    def times(self, v: Array) -> Array:
        half = jnp.sum(self.curvature * v[:, None], axis=0)
        return jnp.sum(self.curvature * half[None, :], axis=1)

    def lengths(self) -> Array:
        return jnp.sqrt(jnp.sum(self.curvature**2, axis=1))

    def factor(self, ridge: Array, free: Array) -> Array:
        root = jnp.where(free[None, :], self.curvature.T, 0)
        return dense.gram_factor(jnp.concatenate([root, jnp.diag(jnp.where(free, ridge, 1))]))

    def resolution(self) -> float:
        return 100 * float(jnp.finfo(self.value.dtype).eps)


def with_jacobian(residual: Callable[[Array], Array]) -> Linearized:
    """The function that returns a residual and its Jacobian, by forward-mode autodiff."""

    def linearized(x: Array) -> tuple[Array, Array]:
        jacobian, value = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(x)
        return value, jacobian

    return linearized


def levenberg_marquardt(
    linearized: Linearized,
    *,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    rtol: ArrayLike | None = None,
) -> DampedNewton:
    """The solver of min |r(x)|^2 / 2 in a box, given `linearized(x)`, which returns r and dr/dx.

    It stops when a full step would remove less than `rtol**2` of the sum of squares. J is
    factored by QR, which solves problems whose condition number is beyond eps**-0.5.
    """

    def evaluate(x: Array) -> Quadratic:
        r, jacobian = linearized(x)
        square, gradient, factor = dense.normal_terms(jacobian, r)
        return FactoredGaussNewton(square / 2, gradient, factor)

    return DampedNewton(evaluate, lower, upper, rtol)
