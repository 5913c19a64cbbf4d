"""The filters of Neumaier (1998), each with the constants and bounds of its theory."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks, safe

Scalar = Float[Array, ""]


class Filter(eqx.Module):
    """An approximate inverse `x = phi(A'A / h^2) A'y / h^2` (Neumaier 1998, eq. 11).

    In the bounds, x has smoothness `order` p if x = S w with S S' = (A'A)^p, and the
    `relative_noise` is Delta = |A x - y| / |w|.
    """

    # Whether the fit changes with the strength in jumps.
    _stepwise: ClassVar[bool] = False
    # Whether it defines `_log_left`, so that GML applies.
    _has_likelihood: ClassVar[bool] = False
    # Whether the prior for which it is optimal has no variance where there is no signal.
    _prior_vanishes: ClassVar[bool] = False
    # What an engine must offer to apply it.
    _needs: ClassVar[tuple[str, ...]] = ("any filter",)

    @abc.abstractmethod
    def _gain(self, signal: Array, cut: Array) -> Array:
        """phi(signal / cut) / cut, for a squared singular value `signal` and `cut` = h^2."""

    @abc.abstractmethod
    def _left(self, signal: Array, cut: Array) -> Array:
        """1 - signal * gain, the share left in the residual, without cancellation."""

    @abc.abstractmethod
    def gamma1(self) -> Scalar:
        """The constant of the noise, which grows by at most gamma1 / h.

        Returns:
            The supremum of |phi(t)| sqrt(t).
        """

    @abc.abstractmethod
    def gamma2(self, order: ArrayLike) -> Scalar:
        """The constant of the bias, which is at most gamma2 h^p |w|.

        Args:
            order: the smoothness p of x.

        Returns:
            The supremum of |1 - t phi(t)| t^(p/2). It is infinite if the filter cannot use p.
        """

    @property
    def _order(self) -> ArrayLike:
        """The strength is h^(2 order + 2)."""
        return 0.0

    def _valid(self) -> Bool[ArrayLike, ""]:
        return True

    def _log_left(self, signal: Array, cut: Array) -> Array:
        raise ValueError(
            f"{type(self).__name__} has no likelihood, so GML does not apply. Use another rule, "
            "such as RobustGCV."
        )

    def _posterior(self, signal: Array, cut: Array, floor: Scalar) -> Array:
        """A component's posterior variance, for unit noise.

        Under the prior for which the filter is optimal, that is its gain. But some such priors
        vanish with the signal, which would make x most certain where the data say least. For them
        this is the filter's mean squared error under a mixture: Tikhonov's prior, of variance
        1 / cut, with the share `floor`, and the filter's own with the rest.
        """
        gain = self._gain(signal, cut)
        if not self._prior_vanishes:
            return gain
        left = self._left(signal, cut)
        return gain + floor * left * (safe.divide(left, cut) - gain)

    def phi(self, t: ArrayLike) -> Float[Array, "..."]:
        """The filter function.

        Args:
            t: squared singular values over h^2.

        Returns:
            phi(t), shaped like t. The fit keeps the share `t * phi(t)` of a component.
        """
        t = checks.as_real(t, "t")
        return checks.cast_floats(self, t.dtype)._gain(t, jnp.ones_like(t))

    def error_bound(self, h: ArrayLike, *, relative_noise: ArrayLike, order: ArrayLike) -> Scalar:
        """The worst error in x, over |w|, where x = (A'A)^(p/2) w (Neumaier 1998, eq. 5).

        Args:
            h: the singular value at which the filter cuts off.
            relative_noise: Delta, the norm of the noise over |w|.
            order: the smoothness p.

        Returns:
            `gamma1 Delta / h + gamma2 h^p`.
        """
        return self.gamma1() * relative_noise / h + self.gamma2(order) * jnp.power(h, order)

    def optimal_h(self, *, relative_noise: ArrayLike, order: ArrayLike) -> Scalar:
        """The cut-off with the least `error_bound` (Neumaier 1998, eq. 6).

        Args:
            relative_noise: Delta, as for `error_bound`.
            order: the smoothness p, above 0.

        Returns:
            h = (gamma1 Delta / (gamma2 p))^(1 / (p+1)).

        Raises:
            ValueError: if p is not above 0, or is more than the filter can use.
        """
        checks.check_positive(order, "order")
        gamma2 = self.gamma2(order)
        if checks.is_false(jnp.isfinite(gamma2)):
            raise ValueError(f"{type(self).__name__} has no error bound at order {order}.")
        return (self.gamma1() * relative_noise / (gamma2 * order)) ** (1 / (order + 1))

    def expected_error(
        self,
        singular_values: ArrayLike,
        h: ArrayLike,
        *,
        noise_std: ArrayLike,
        signal_std: ArrayLike,
        order: ArrayLike,
    ) -> Scalar:
        """The mean squared error when x = (A'A)^(p/2) w, and both w and the noise are white.

        For the optimal estimator this is eq. 33 of Neumaier (1998).

        Args:
            singular_values: one for each unknown. Pad those of a wide matrix with zeros.
            h: the singular value at which the filter cuts off.
            noise_std: the deviation of each datum's noise.
            signal_std: that of each entry of w.
            order: the smoothness p.

        Returns:
            The mean of `|x - estimate|^2`.
        """
        signal = checks.as_real(singular_values, "singular_values") ** 2
        cut = jnp.full_like(signal, h) ** 2
        method = checks.cast_floats(self, signal.dtype)
        bias = safe.power(signal, order) * (signal_std * method._left(signal, cut)) ** 2
        return jnp.sum(bias + signal * (noise_std * method._gain(signal, cut)) ** 2)


def _balanced(signal: Array, cut: Array) -> tuple[Array, Array, Array]:
    """`signal` and `cut` times a constant that makes their sum 1, and that constant.

    No power or derivative of the scaled pair overflows. Where both are 0 the component is
    dropped: the scale is 0 and the cut 1.
    """
    total = jax.lax.stop_gradient(signal + cut)
    scale = jnp.where(total == 0, 0, 1 / total)
    return signal * scale, cut * scale + (total == 0).astype(scale.dtype), scale


def _peak(a: ArrayLike) -> Scalar:
    """The supremum of u^a / (1 + u), which is a^a (1 - a)^(1 - a) up to a = 1."""
    a = checks.as_real(a, "order")
    return jnp.where(a > 1, jnp.inf, safe.power(a, a) * safe.power(1 - a, 1 - a))


class Tikhonov(Filter):
    """phi(t) = 1 / (1 + t): the minimiser of `|y - A x|^2 + strength |J x|^2`.

    This is eq. 9 of Neumaier (1998). It takes no arguments, and every engine can apply it. Give it
    as `method=` to keep `regularize` from choosing an order.
    """

    _has_likelihood = True
    _needs = ()

    def _gain(self, signal: Array, cut: Array) -> Array:
        signal, cut, scale = _balanced(signal, cut)
        return scale / (signal + cut)

    def _left(self, signal: Array, cut: Array) -> Array:
        signal, cut, _ = _balanced(signal, cut)
        return cut / (signal + cut)

    def _log_left(self, signal: Array, cut: Array) -> Array:
        signal, cut, _ = _balanced(jnp.where(cut == 0, 0, signal), cut)
        return jnp.log(cut / (signal + cut))

    def gamma1(self) -> Scalar:
        return _peak(0.5)

    def gamma2(self, order: ArrayLike) -> Scalar:
        return _peak(order / 2)


class Stochastic(Filter):
    """The estimator of least expected error when x has covariance tau^2 (A'A)^order (Theorem 9.1).

    Here phi(t) = t^p / (t^(p+1) + 1), and the strength is the paper's Delta^2 = h^(2p+2): the
    variance of the noise over tau^2. Order 0 is Tikhonov's. `regularize(A, y, order=p)` is short
    for `method=Stochastic(order=p)`. The theorem is Neumaier's (1998).

    Args:
        order: p, a number of at least 0. Above 0 it cannot be combined with a penalty.

    Raises:
        ValueError: if `order` is negative or not finite.
    """

    order: Scalar

    _has_likelihood = True
    _prior_vanishes = True
    _needs = ("order",)

    def __init__(self, *, order: ArrayLike) -> None:
        self.order = checks.as_scalar(order, "order")
        checks.check_positive(self.order, "order", or_zero=True)

    @property
    def _order(self) -> Scalar:
        return self.order

    def _valid(self) -> Bool[ArrayLike, ""]:
        return jnp.isfinite(self.order) & (self.order >= 0)

    def _power(self, x: Array) -> Array:
        # A floor keeps the derivatives finite at 0. This one is far below the rounding of 1 + x,
        # yet a few negative powers of it still do not overflow.
        floor = jnp.finfo(x.dtype).eps ** 1.3
        return jnp.exp(self.order * jnp.log(jnp.where(x > floor, x, floor)))

    def _gain(self, signal: Array, cut: Array) -> Array:
        signal, cut, scale = _balanced(signal, cut)
        lead = self._power(signal)
        return scale * lead / (signal * lead + cut * self._power(cut))

    def _left(self, signal: Array, cut: Array) -> Array:
        signal, cut, _ = _balanced(signal, cut)
        tail = cut * self._power(cut)
        return tail / (signal * self._power(signal) + tail)

    def _log_left(self, signal: Array, cut: Array) -> Array:
        signal, cut, _ = _balanced(signal, cut)
        total = signal * self._power(signal) + cut * self._power(cut)
        return (self.order + 1) * jnp.log(cut) - jnp.log(total)

    def gamma1(self) -> Scalar:
        return _peak((self.order + 0.5) / (self.order + 1))

    def gamma2(self, order: ArrayLike) -> Scalar:
        return _peak(order / (2 * self.order + 2))

    def expected_error_bound(
        self,
        singular_values: ArrayLike,
        *,
        noise_std: ArrayLike,
        signal_std: ArrayLike,
        rate: ArrayLike,
    ) -> Scalar:
        """The bound alpha_q tau^(2-2q) sigma^(2q) on the least `expected_error` (eqs. 40 and 41).

        Args:
            singular_values: those of A.
            noise_std: sigma, the deviation of each datum's noise.
            signal_std: tau, where x has covariance tau^2 (A'A)^p.
            rate: q, in [0, 1]. The bound is of use up to q = p / (p + 1).

        Returns:
            The bound on the mean of `|x - estimate|^2`.

        Raises:
            ValueError: if `rate` is negative.
        """
        values, p = checks.as_real(singular_values, "singular_values"), self.order
        checks.check_positive(rate, "rate", or_zero=True)
        alpha = _peak(rate) * jnp.sum(values ** (2 * p - 2 * rate * (p + 1)))
        return alpha * jnp.power(signal_std, 2 - 2 * rate) * jnp.power(noise_std, 2 * rate)


class IteratedTikhonov(Filter):
    """`x += (A'A + strength D^2)^-1 A'(y - A x)`, repeated from x = 0 (eqs. 16 and 19).

    After l steps phi(t) = (1 - (1 + t)^-l) / t, which can use smoothness up to order 2 l. One
    factorization serves all steps: an SVD, or for a large sparse problem a Cholesky factor. With
    the latter x is exact, and `dof` and `std()` are estimated by random probes.

    Args:
        steps: l. With a stopping rule it is the most steps, and `fit.method.steps` is those taken.
        scale_columns: make D the column norms of A (eq. 20), so that the units of the unknowns do
            not matter. The paper then suggests `strength=0.01`. Otherwise D = I.
        residual_norm: stop at the first step whose residual is at most this.
        max_norm: stop before the first step at which |x| would exceed this.

    Raises:
        ValueError: for an option out of range. `regularize` raises if `residual_norm` or `max_norm`
            comes with a rule for the strength.
    """

    steps: Scalar
    residual_norm: Scalar | None
    max_norm: Scalar | None
    scale_columns: bool = eqx.field(static=True)
    # A bound on `steps` that is known while tracing. It is coarse, so that it seldom changes.
    _step_bound: int = eqx.field(static=True, repr=False)

    _needs = ("repeated solves",)

    def __init__(
        self,
        *,
        steps: int = 5,
        scale_columns: bool = False,
        residual_norm: ArrayLike | None = None,
        max_norm: ArrayLike | None = None,
    ) -> None:
        def threshold(value: ArrayLike | None, name: str) -> Scalar | None:
            if value is None:
                return None
            checks.check_positive(value, name)
            return checks.as_scalar(value, name)

        checks.check_choice(scale_columns, (False, True), "scale_columns")
        steps = checks.as_count(steps, "steps")
        self.steps = checks.as_scalar(steps, "steps")
        self._step_bound = max(32, 2 ** (steps - 1).bit_length())
        self.scale_columns = scale_columns
        self.residual_norm = threshold(residual_norm, "residual_norm")
        self.max_norm = threshold(max_norm, "max_norm")

    @property
    def _stops(self) -> bool:
        return self.residual_norm is not None or self.max_norm is not None

    def _gain(self, signal: Array, cut: Array) -> Array:
        ratio = safe.divide(signal, cut)
        kept = jnp.where(cut == 0, 1, -jnp.expm1(-self.steps * jnp.log1p(ratio)))
        # The quotient below loses its derivatives near 0. Below sqrt(eps) the third term of its
        # series is rounding, so two terms are exact.
        tiny = (cut > 0) & (self.steps * ratio < jnp.finfo(ratio.dtype).eps ** 0.5)
        series = safe.divide(self.steps * (1 - (self.steps + 1) * ratio / 2), cut)
        return jnp.where(tiny, series, safe.divide(kept, jnp.where(tiny, 1, signal)))

    def _left(self, signal: Array, cut: Array) -> Array:
        return safe.power(Tikhonov()._left(signal, cut), self.steps)

    def gamma1(self) -> Scalar:
        # The peak is where (1 + t)^(l + 1) = 1 + (2 l + 1) t, and this iteration contracts to it.
        def closer(_: int, t: Scalar) -> Scalar:
            return jnp.expm1(jnp.log1p((2 * self.steps + 1) * t) / (self.steps + 1))

        t = jax.lax.fori_loop(0, 100, closer, 1 / self.steps)
        return self.phi(t) * jnp.sqrt(t)

    def gamma2(self, order: ArrayLike) -> Scalar:
        return _peak(order / (2 * self.steps)) ** self.steps


class _Threshold(Filter):
    """A filter that inverts the singular values above h in full."""

    scale_columns: bool = eqx.field(static=True)

    def __init__(self, *, scale_columns: bool = False) -> None:
        checks.check_choice(scale_columns, (False, True), "scale_columns")
        self.scale_columns = scale_columns

    def gamma1(self) -> Scalar:
        return jnp.ones(())


class TruncatedSVD(_Threshold):
    """Keep the components whose squared singular value is at least the strength.

    This is eq. 24 of Neumaier (1998). It needs the spectral engine. It has no likelihood, so the
    default rule is `RobustGCV`. Derivatives hold the truncation fixed.

    Args:
        scale_columns: truncate the SVD of A with each column divided by its norm (eqs. 18 and 20),
            so that the units of the unknowns do not matter. It cannot be combined with a penalty.
    """

    _stepwise = True
    _prior_vanishes = True

    def _gain(self, signal: Array, cut: Array) -> Array:
        return safe.divide(1, jnp.where(signal >= cut, signal, 0))

    def _left(self, signal: Array, cut: Array) -> Array:
        return jnp.where((signal >= cut) & (signal > 0), 0, jnp.ones_like(signal))

    def gamma2(self, order: ArrayLike) -> Scalar:
        return jnp.ones(())


class Clipped(_Threshold):
    """phi(t) = 1 / max(1, t): like the truncated SVD, with a smaller bias.

    This is from section 6 of Neumaier (1998). It needs the spectral engine. It has no likelihood,
    so the default rule is `RobustGCV`.

    Args:
        scale_columns: as for `TruncatedSVD`.
    """

    def _gain(self, signal: Array, cut: Array) -> Array:
        return safe.divide(1, jnp.maximum(signal, cut))

    def _left(self, signal: Array, cut: Array) -> Array:
        return jnp.where(signal == 0, 1, safe.divide(jnp.maximum(cut - signal, 0), cut))

    def gamma2(self, order: ArrayLike) -> Scalar:
        p = checks.as_real(order, "order")
        return 2 / (p + 2) * safe.power(p / (p + 2), p / 2)
