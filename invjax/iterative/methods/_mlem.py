"""Maximum-likelihood expectation maximization for Poisson counts."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from invjax._core import checks
from invjax._numerics import safe
from invjax.iterative._method import Method, Requirement, Stepper, in_range
from invjax.iterative.methods._bounds import BoundedMethod, Box, clip
from invjax.iterative.methods._ordered import Ordered
from invjax.operators import Diagonal, Operator, Product, row_sums


class MLEM(BoundedMethod):
    """EM for counts `y ~ Poisson(A x + background)` (Shepp and Vardi 1982; Richardson-Lucy).

    A step is `x *= A'(y / (A x + background)) / A'1`. A, y and the start must not be negative,
    and the default start is uniform. A pixel that no ray sees becomes 0. To leave out dead
    bins, give `iterate` a mask of zeros and ones as its `weights`.

    Args:
        background: the known mean of randoms and scatter, as a number or an array shaped like y.
        subsets: above 1, a step updates x once for each of this many interleaved subsets of the
            views, which are the first axis of y (OSEM; Hudson and Larkin 1994). Early on, one step
            then does the work of about that many. A must be a projector or have entries. A pixel
            whose rays in one subset have no counts stays 0, so use few subsets on few counts.
        lower, upper: further bounds on x, as numbers or as arrays shaped like it.
    """

    background: Float[Array, "..."]
    subsets: int = eqx.field(static=True)

    _starts_uniform = True

    def __init__(
        self,
        *,
        background: ArrayLike = 0.0,
        subsets: int = 1,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        super().__init__(lower=lower, upper=upper)
        self.subsets = checks.as_count(subsets, "subsets")
        self.background = checks.as_real(background, "background")
        checks.check_positive(self.background, "background", or_zero=True)

    @property
    def _linear(self) -> bool:
        return False

    def _for_complex(self, A: Operator, dtype: DTypeLike, complex_x: bool) -> Method:
        raise TypeError("MLEM is for counts, and A or y is complex. Use CGLS or Landweber.")

    def _gather(self, A: Operator, y: Array, weighted: bool) -> tuple[Array | None, Ordered | None]:
        mask = None
        if weighted:  # A is then the square roots of the weights times the user's operator.
            if not (isinstance(A, Product) and isinstance(A.left, Diagonal)):
                raise ValueError("MLEM takes no covariance: its noise is Poisson.")
            mask = A.left.values
        if self.background.ndim > 0:
            checks.check_shape(self.background, y.shape, "background", "that of y")
        checks.check_positive(y, "y", or_zero=True)
        return mask, Ordered(A, self.subsets, y) if self.subsets > 1 else None

    def _set_up(
        self, A: Operator, gathered: tuple, y: Array, x0: Array, key: PRNGKeyArray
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
        (mask, ordered), background = gathered, self.background
        if mask is not None:
            message = "MLEM takes no weights but a mask of zeros and ones: its noise is Poisson."
            required.append(Requirement(jnp.all((mask == 0) | (mask == 1)), message))
            background = background * mask
        if ordered is None:
            return _Steps(A, safe.divide(1, sensitivity), background, box), required
        inverses, background = (
            safe.divide(1, ordered.column_sums(y)),
            jnp.zeros_like(y) + background,
        )
        return _OrderedSteps(A, inverses, background, box, ordered, sensitivity > 0), required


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
        factor = _factor(self.A, y, state.mean, self.inverse_sensitivity)
        return self.start(y, state.x * factor)

    def residual(self, y: Array, state: _State) -> Array:
        return y - state.mean


class _OrderedSteps(_Steps):
    """OSEM. `inverse_sensitivity` has an image for each subset."""

    ordered: Ordered
    seen: Array  # by any subset

    def advance(self, y: Array, state: _State) -> _State:
        def update(A: Operator, subset: Array, x: Array) -> Array:
            counts, background = (self.ordered.part(data, subset) for data in (y, self.background))
            inverse = self.inverse_sensitivity[subset]
            factor = _factor(A, counts, A.apply(x) + background, inverse)
            # A pixel that only other subsets see keeps its value.
            return clip(jnp.where((inverse == 0) & self.seen, x, x * factor), self.box)

        return self.start(y, self.ordered.sweep(update, state.x))


def _factor(A: Operator, counts: Array, mean: Array, inverse_sensitivity: Array) -> Array:
    """What one update multiplies x by."""
    # A product by FFT can be a rounding error below 0.
    ratio = safe.divide(counts, jnp.where(mean > 0, mean, 0))
    factor = inverse_sensitivity * A.apply_transpose(ratio)
    return jnp.where(factor < 0, 0, factor)
