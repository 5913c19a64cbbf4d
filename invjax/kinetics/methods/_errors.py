"""The standard errors of one curve's fit, and how that fit depends on shared parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from invjax._core import safe
from invjax._numerics.linear import dense
from invjax._numerics.linear.covariance import least_squares_covariance
from invjax._numerics.minimize.levenberg_marquardt import with_jacobian
from invjax.kinetics.inputs import total
from invjax.kinetics.models import Params

# A quantity is set by a bound if it moves at least this share as fast as the bound, in proportion.
_SET_BY_BOUND = 0.25


class Coupling(NamedTuple):
    """A curve's derivatives in the shared parameters, while its own follow their optimum."""

    residual: Float[Array, " frames"]
    jacobian: Float[Array, "frames shared"]
    # Those of the reported quantities.
    slopes: Float[Array, "shared quantities"]
    # Only where the residual's noise is not white. Let g = jacobian' residual, and let s**2 be the
    # residual's mean square. These are the derivatives of g in the weighted data, scaled so that
    # their Gram matrix is cov(g) / s**2, and the covariance of g with each quantity over s**2.
    response: Float[Array, "frames shared"] | None = None
    covariance: Float[Array, "shared quantities"] | None = None


class Optimum:
    """A least-squares fit, linearized at its answer `x`.

    Args:
        quantities: what is reported, from `x` and from changes to the shared parameters.
        x: the curve's own parameters.
        jacobian: of the weighted residual in `x`.
        inside: which of `x` no bound holds, or None if there are no bounds.
    """

    def __init__(
        self,
        quantities: Callable[[Array, Params], Float[Array, " quantities"]],
        x: Float[Array, " free"],
        jacobian: Float[Array, "frames free"],
        inside: Bool[Array, " free"] | None = None,
    ) -> None:
        self.quantities, self.x, self.jacobian, self.inside = quantities, x, jacobian, inside
        # A minimum of a sum of squares locates its parameters to only half the digits.
        self.resolution = float(jnp.finfo(x.dtype).eps) ** 0.5
        self.covariance = least_squares_covariance(jacobian, inside, rcond=self.resolution / 10)
        self.slopes = jax.jacfwd(lambda x: quantities(x, {}))(x).T
        # With G'G = (J'J)^-1, the columns of J G' are orthonormal. This is the quantities' change
        # for a unit change of the model along each of them.
        usable = self.slopes if inside is None else jnp.where(inside[:, None], self.slopes, 0)
        self.whitened = times(self.covariance.root, usable)

    def standard_errors(
        self,
        rss: Float[Array, ""],
        dof: Int[Array, ""],
        widths: Array | float = jnp.inf,
        response: Float[Array, "frames free"] | None = None,
    ) -> tuple[Float[Array, " quantities"], Bool[Array, ""]]:
        """The errors for unit noise, and whether the data determine every parameter.

        An error is the norm of the quantity's derivative in the weighted data (Fessler, 1995).
        `response` is that derivative of `x`. By default it is J (J'J)^-1, as at the optimum of a
        model that the data do not enter.

        A parameter is not determined if its column of J depends on the others, or if its error
        exceeds `widths`, the whole range that it may plausibly have. A quantity that is set by a
        bound has the error NaN.
        """
        root = self.covariance.root
        noise = safe.sqrt(rss / jnp.maximum(dof, 1).astype(rss.dtype))
        # Exact data must not make a parameter with no effect look determined.
        spread = jnp.maximum(noise, self.resolution) * safe.sqrt(jnp.sum(root**2, axis=0))
        if response is None:
            std = safe.sqrt(total(jnp.unstack(self.whitened**2)))
        else:
            # A triangle with the same Gram matrix makes the product short.
            factor = dense.gram_factor(response).T
            std = safe.sqrt(total(jnp.unstack(times(factor, self.slopes) ** 2)))
        if self.inside is not None:
            gram = dense.gram(self.jacobian)
            slopes = self.slopes - times(times(root, gram).T, self.whitened)
            held = set_by_bound(
                self.quantities(self.x, {}), noise * std, slopes, self.x, self.inside
            )
            std = jnp.where(held, jnp.nan, std)
        return std, jnp.all(self.covariance.determined & (spread <= widths))

    def coupling(
        self, residual: Callable[[Params], Array], shared: tuple[str, ...]
    ) -> Coupling | None:
        """The derivatives in the `shared` parameters, given the residual after changes to them.

        The curve's own parameters take up whatever part of a change lies in the span of their
        columns, so that part is projected out (Kaufman, 1975).
        """
        if not shared:
            return None

        def named(change: Array) -> Params:
            return dict(zip(shared, change, strict=True))

        zero = jnp.zeros(len(shared), self.x.dtype)
        value, columns = with_jacobian(lambda change: residual(named(change)))(zero)
        direct = jax.jacfwd(lambda change: self.quantities(self.x, named(change)))(zero).T
        basis = times(self.covariance.root, self.jacobian.T)
        taken_up = jnp.sum(columns.T[:, None, :] * basis[None, :, :], axis=2)
        left = columns - times(taken_up, basis).T
        return Coupling(value, left, direct - times(taken_up, self.whitened))


def set_by_bound(
    values: Float[Array, " quantities"],
    std: Float[Array, " quantities"],
    slopes: Float[Array, "parameters quantities"],
    x: Float[Array, " parameters"],
    inside: Bool[Array, " parameters"],
) -> Bool[Array, " quantities"]:
    """Which quantities a bound decides, so that an error from the noise would mislead.

    `slopes` are their derivatives in each parameter while the others are refitted. Doubling the
    bound must move the quantity by more than its error, and by a good part of itself. So k4 on its
    lower bound sets VT, but not K1 or Ki.
    """
    enough = jnp.fmax(_SET_BY_BOUND * jnp.abs(values), std)[None, :]
    moved = (jnp.abs(slopes * x[:, None]) >= enough) & (slopes != 0)
    return jnp.any(moved & ~inside[:, None], axis=0)


def times(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """A product over a short axis, as additions that XLA fuses."""
    pairs = zip(jnp.split(left, len(right), axis=1), jnp.split(right, len(right)), strict=True)
    return total(column * row for column, row in pairs)
