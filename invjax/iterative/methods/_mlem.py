"""Maximum-likelihood expectation maximization for Poisson counts."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from invjax._core import checks, safe
from invjax._numerics.counts import check_counts, count_dead_bins
from invjax.iterative._method import Method, Requirement, Stepper, in_range
from invjax.iterative.methods._bounds import BoundedMethod, Box, clip
from invjax.iterative.methods._low_counts import relaxation_for_counts
from invjax.iterative.methods._ordered import Ordered
from invjax.operators import Diagonal, Operator, Product, row_sums
from invjax.rules import Counts

# A probe costs as much as the iterate. On this many data, one is accurate enough.
_DATA_FOR_ONE_PROBE = 2048
# The first iterates predict counts in the air. Bins that look dead sooner are looked at again.
_STEPS_TO_CLEAR_THE_AIR = 20


class MLEM(BoundedMethod):
    """EM for counts `y ~ Poisson(A x + background)` (Shepp and Vardi 1982; Richardson-Lucy).

    A step is `x *= A'(y / (A x + background)) / A'1`. A, y and the start must not be negative,
    and the default start is uniform. A pixel that no ray sees becomes 0. To leave out dead
    bins, give `iterate` a mask of zeros and ones as its `weights`. Every stopping rule takes each
    datum's variance from its mean.

    Args:
        background: the known mean of randoms and scatter, as a number or an array shaped like y.
        subsets: above 1, a step updates x once for each of this many interleaved subsets of the
            views (OSEM; Hudson and Larkin 1994). Early on, one step then does the work of about
            that many. A must be a projector or have entries. The views are the first axis of y, or
            under `kron` the first of the scan's own axes. If a subset has no counts on some
            pixel's rays, OSEM would set that pixel to 0 for good. Pixels with few counts then get
            shorter updates instead, and a step does less.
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
        check_counts(A, y, self.background)
        return mask, Ordered(A, self.subsets, y) if self.subsets > 1 else None

    def _default_probes(self, A: Operator) -> int:
        return min(max(_DATA_FOR_ONE_PROBE // A.out_size, 1), super()._default_probes(A))

    def _set_up(
        self, A: Operator, gathered: tuple, y: Array, x0: Array, key: PRNGKeyArray
    ) -> tuple[Stepper, list[Requirement]]:
        sensitivity, absolute = row_sums(A.T, y), row_sums(A.absolute().T, y)
        # Half the digits is far above the rounding of a product by FFT.
        slack = jnp.finfo(y.dtype).eps ** 0.5 * safe.magnitude(absolute)
        signs_agree = jnp.all(sensitivity >= jnp.abs(absolute) - slack)
        box, required = self._box(x0)
        start = clip(x0, box)
        live = row_sums(A, y) > 0
        counted = jnp.any(live & (y > 0))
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
        steps = jnp.abs(jnp.diff(y.ravel()))
        least = jnp.min(steps, where=steps > 0, initial=jnp.inf)
        of_data = live, least, jnp.finfo(y.dtype).eps ** 3 * safe.magnitude(y)
        if ordered is None:
            return _Steps(A, safe.divide(1, sensitivity), background, box, *of_data), required
        sensitivities = ordered.back_projections(jnp.ones_like(y))
        relaxation = relaxation_for_counts(ordered, y, sensitivities)
        shared = (A, safe.divide(1, sensitivities), jnp.zeros_like(y) + background, box, *of_data)
        return _OrderedSteps(*shared, ordered, sensitivity > 0, relaxation), required


class _State(NamedTuple):
    x: Array
    mean: Array


class _Steps(Stepper):
    inverse_sensitivity: Array
    background: Array
    box: Box | None
    live: Bool[Array, "..."]  # whether a datum depends on x
    least_step: Array  # between neighbouring data, which for counts is one count
    negligible: Array  # a mean that is as good as 0

    def start(self, y: Array, x0: Array) -> _State:
        x = clip(x0, self.box)
        return _State(x, self.A.apply(x) + self.background)

    def advance(self, y: Array, state: _State) -> _State:
        factor = _factor(self.A, y, state.mean, self.inverse_sensitivity, self.negligible)
        return self.start(y, state.x * factor)

    def residual(self, y: Array, state: _State) -> Array:
        return y - state.mean

    def gradient(self, residual: Array, state: _State, unit: Array) -> Array:
        """That of the likelihood, times x so that it is 0 on the bound too. It scales as `A'r`."""
        relative = safe.divide(residual, jnp.maximum(state.mean, 0))
        gradient = self.A.apply_transpose(relative) * jnp.mean(state.mean / unit)
        if self.box is not None:
            held = jnp.where(gradient < 0, state.x <= self.box.lower, state.x >= self.box.upper)
            gradient = jnp.where(held, 0, gradient)
        return safe.divide(state.x, jnp.mean(state.x)) * gradient

    def counts(self, y: Array, state: _State, unit: Array) -> Counts:
        used = self.live & (state.mean > 0)
        counts, mean = (jnp.where(used, data / unit, 0) for data in (y, state.mean))
        return Counts(counts, mean, self.least_step / unit)

    def noise_scale(self, y: Array) -> Array:
        # The mean is not known yet, and y stands in for it. An empty bin must be probed too.
        unit = safe.magnitude(y)
        variance = y / unit + jnp.mean(y / unit) / 4
        return unit * jnp.sqrt(jnp.where(variance > 0, variance, 1))

    def dead_bins(self, y: Array, x: Array, steps: Array) -> Array:
        def look(carry: tuple) -> tuple:
            _, state, taken, _ = carry
            count = count_dead_bins(y, state.mean, self.live)
            again = (count > 0) & (taken < _STEPS_TO_CLEAR_THE_AIR)
            state = jax.lax.cond(again, lambda: self.advance(y, state), lambda: state)
            return again, state, taken + 1, count

        first = jnp.any(self.live & (y == 0)), self.start(y, x), steps, jnp.int32(0)
        return jax.lax.while_loop(lambda carry: carry[0], look, first)[-1]


class _OrderedSteps(_Steps):
    """OSEM. `inverse_sensitivity` has an image for each subset."""

    ordered: Ordered
    seen: Array  # by any subset
    relaxation: Array  # of each pixel

    def advance(self, y: Array, state: _State) -> _State:
        def update(A: Operator, subset: Array, x: Array) -> Array:
            counts, background = (self.ordered.part(data, subset) for data in (y, self.background))
            inverse = self.inverse_sensitivity[subset]
            factor = _factor(A, counts, A.apply(x) + background, inverse, self.negligible)
            factor = self.relaxation * factor + (1 - self.relaxation)
            # A pixel that only other subsets see keeps its value.
            return clip(jnp.where((inverse == 0) & self.seen, x, x * factor), self.box)

        return self.start(y, self.ordered.sweep(update, state.x))


def _factor(
    A: Operator, counts: Array, mean: Array, inverse_sensitivity: Array, negligible: Array
) -> Array:
    """What one update multiplies x by."""
    # A product by FFT can be a rounding error below 0. And the mean of an empty bin in the air
    # decays until a probe over it would overflow.
    ratio = safe.divide(counts, jnp.where(mean > jnp.where(counts > 0, 0, negligible), mean, 0))
    factor = inverse_sensitivity * A.apply_transpose(ratio)
    return jnp.where(factor < 0, 0, factor)
