"""Maximum-likelihood expectation maximization for Poisson counts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from invjax._core import checks
from invjax._numerics import safe
from invjax.iterative._method import Requirement, Stepper, in_range
from invjax.iterative.methods._bounds import BoundedMethod, Box, clip
from invjax.operators import Operator, row_sums


class MLEM(BoundedMethod):
    """EM for counts `y ~ Poisson(A x + background)` (Shepp and Vardi 1982; Richardson-Lucy).

    A step is `x *= A'(y / (A x + background)) / A'1`. A, y and the start must not be negative,
    and the default start is uniform. A pixel that no ray sees becomes 0.

    Args:
        background: the known mean of randoms and scatter, as a number or an array shaped like y.
        lower, upper: further bounds on x, as numbers or as arrays shaped like it.
    """

    background: Float[Array, "..."]

    _starts_uniform = True

    def __init__(
        self,
        *,
        background: ArrayLike = 0.0,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        super().__init__(lower=lower, upper=upper)
        self.background = checks.as_real(background, "background")
        checks.check_positive(self.background, "background", or_zero=True)

    @property
    def _linear(self) -> bool:
        return False

    def _gather(self, A: Operator, y: Array, weighted: bool) -> None:
        if weighted:
            raise ValueError("MLEM takes no weights or covariance: its noise is Poisson.")
        if self.background.ndim > 0:
            checks.check_shape(self.background, y.shape, "background", "that of y")
        checks.check_positive(y, "y", or_zero=True)

    def _set_up(
        self, A: Operator, gathered: None, y: Array, x0: Array, key: PRNGKeyArray
    ) -> tuple[Stepper, list[Requirement]]:
        sensitivity, absolute = row_sums(A.T, y), row_sums(A.absolute().T, y)
        # Half the digits is far above the rounding of a product by FFT.
        slack = jnp.finfo(y.dtype).eps ** 0.5 * safe.magnitude(absolute)
        signs_agree = jnp.all(sensitivity >= jnp.abs(absolute) - slack)
        box, required = self._box(x0)
        start = clip(x0, box)
        counted = jnp.any((row_sums(A, y) > 0) & (y > 0))
        required += [
            in_range(jnp.max(absolute), y, squared=False),
            Requirement(signs_agree, "A must have no negative entries for MLEM."),
            Requirement(jnp.all(y >= 0) & jnp.all(self.background >= 0), "y must be at least 0."),
            Requirement(
                jnp.all(start >= 0) & (jnp.any(start > 0) | ~counted),
                "x0 must be at least 0, and not all 0, for MLEM: it only multiplies.",
            ),
        ]
        return _Steps(A, safe.divide(1, sensitivity), self.background, box), required


class _State(NamedTuple):
    x: Array
    mean: Array


class _Steps(Stepper):
    inverse_sensitivity: Array
    background: Array
    box: Box | None

    def start(self, y: Array, x0: Array) -> _State:
        x = clip(x0, self.box)
        return _State(x, self.A.apply(x) + self.background)

    def advance(self, y: Array, state: _State) -> _State:
        # A product by FFT can be a rounding error below 0.
        ratio = safe.divide(y, jnp.where(state.mean > 0, state.mean, 0))
        factor = self.inverse_sensitivity * self.A.apply_transpose(ratio)
        return self.start(y, state.x * jnp.where(factor < 0, 0, factor))

    def residual(self, y: Array, state: _State) -> Array:
        return y - state.mean
