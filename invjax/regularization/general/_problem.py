"""The objective in the user's units, and brought to unit size."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from invjax._numerics import safe
from invjax._numerics.linear.probes import column_lengths, irregular
from invjax._numerics.trees import constant
from invjax.noise import Autoregressive, Poisson
from invjax.operators import Operator, series_axis
from invjax.penalties import Penalty
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.general._losses import Loss
from invjax.regularization.general._models import Function
from invjax.regularization.general._terms import SumOfSquares, Term

# The model is blind to a constant if it passes less than this share of one, beside other inputs.
_BLIND = 1e-5
# A constant in x is a baseline if it leaves less than this share of the data to be explained.
_BASELINE = 1 / 16


class Call(eqx.Module):
    """A checked call of `regularize`, in the user's units and in real arrays.

    Attributes:
        model: From x to the mean of the data, without the background.
        y: The data as they were given.
        whitener: What makes their noise white. It is None for counts, whose loss has the weights.
        loss: How data and mean are compared.
        background: What is added to the model, or None.
        penalties: One for each strength.
        lower: A bound shaped like x, or None.
        upper: The other one.
        x0: The start, or None.
        valid: False if a traced argument is out of range.
        noise: The call's `noise=`.
        listed: Whether the penalties came as a list, so that the strengths form a vector.
        complex_x: Whether x holds the two parts of a complex array.
    """

    model: Operator | Function
    y: Float[Array, "..."]
    whitener: Operator | None
    loss: Loss
    background: Float[Array, "..."] | None
    penalties: tuple[Penalty, ...]
    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    x0: Float[Array, "..."] | None
    valid: Bool[Array, ""]
    noise: Autoregressive | Poisson | None
    listed: bool = eqx.field(static=True)
    complex_x: bool = eqx.field(static=True)

    @property
    def is_linear(self) -> bool:
        return isinstance(self.model, Operator)

    @property
    def is_bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def has_quadratic_penalties(self) -> bool:
        return all(isinstance(penalty, SumOfSquares) for penalty in self.penalties)

    @property
    def unknowns(self) -> int:
        return math.prod(self.model.in_shape)

    @property
    def is_tiny(self) -> bool:
        """Whether the work around the solves is too slight to be worth optimizing."""
        return self.is_linear and self.unknowns * self.y.size <= 100_000

    @property
    def is_large(self) -> bool:
        """Whether the solves are likely to take longer than compiling them."""
        return self.unknowns >= 10_000

    def predict(self, x: Array) -> Array:
        """The mean of the data."""
        mean = self.model.apply(x)
        return mean if self.background is None else mean + self.background

    def whiten(self, v: Array) -> Array:
        """Data or their means as the loss takes them. Missing ones become 0."""
        v = self.loss.seen(v)
        return v if self.whitener is None else self.whitener.apply(v)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)


class Problem(eqx.Module):
    """Minimise misfit(y, mean(x)) + sum_i t_i term_i(x) in a box, with all of about unit size.

    The units are powers of two, so that an unknown on its bound is exactly there for the user too.
    If there is an `origin`, the call is for the user's x less that.
    """

    call: Call
    y: Float[Array, "..."]
    terms: tuple[Term, ...]
    x_unit: Scalar
    y_unit: Scalar
    origin: Scalar | None

    @property
    def loss(self) -> Loss:
        return self.call.loss

    @property
    def bounds(self) -> tuple[Array, Array]:
        pairs = (self.call.lower, -jnp.inf), (self.call.upper, jnp.inf)
        lower, upper = (
            jnp.full((), beyond, self.y.dtype) if bound is None else bound / self.x_unit
            for bound, beyond in pairs
        )
        return lower, upper

    @property
    def data_as_given(self) -> Array:
        """y with its baseline, whose size sets how coarsely it was rounded."""
        if self.origin is None:
            return self.y
        baseline = self.call.model.apply(jnp.full(self.call.model.in_shape, self.origin))
        return self.y + self.call.whiten(baseline) / self.y_unit

    def free(self, x: Array) -> Bool[Array, "..."]:
        """The unknowns that are off their bounds."""
        lower, upper = self.bounds
        return (x > lower) & (x < upper)

    def mean(self, x: Array) -> Array:
        return self.call.whiten(self.call.predict(self.x_unit * x)) / self.y_unit

    def misfit(self, x: Array) -> Scalar:
        return self.loss.misfit(self.y, self.mean(x))

    def roughness(self, x: Array) -> Strengths:
        return jnp.stack([term.value(term.transform(x)) for term in self.terms])

    def smooth(self, x: Array, strengths: Strengths) -> Scalar:
        """The misfit, plus the terms that have no proximal map."""
        smooth = [(i, term) for i, term in enumerate(self.terms) if not term.has_prox]
        return self.misfit(x) + sum(strengths[i] * g.value(g.transform(x)) for i, g in smooth)

    def objective(self, x: Array, strengths: Strengths) -> Scalar:
        return self.misfit(x) + strengths @ self.roughness(x)

    def scaled(self, strengths: Strengths) -> Strengths:
        """The strengths of this problem, from the user's."""
        return _times_power_of_two(strengths, self._strength_exponents())

    def unscaled(self, strengths: Strengths) -> Strengths:
        return _times_power_of_two(strengths, -self._strength_exponents())

    def _strength_exponents(self) -> Array:
        """The exponent of each unit**degree / y_unit**2, which as a number might overflow."""
        exponents = [term.degree * (jnp.frexp(term.unit)[1] - 1) for term in self.terms]
        return jnp.stack(exponents) - 2 * (jnp.frexp(self.y_unit)[1] - 1)

    def with_data(self, y: Array) -> "Problem":
        return dataclasses.replace(self, y=y)


class Survey(NamedTuple):
    """A first look at a problem, in its scaled units.

    Attributes:
        start: A constant that fits the data, or the user's start.
        lengths: Roughly the length of each weighted column of the model's Jacobian there.
        log_strength: Where to begin the search: a little above what noise alone would call for.
        finite: Whether the data, and the model at the start, are.
        undetermined: Whether neither data, penalties nor bounds see a constant.
    """

    start: Float[Array, "..."]
    lengths: Float[Array, "..."]
    log_strength: Scalar
    finite: Bool[Array, ""]
    undetermined: Bool[Array, ""]


def rms(v: PyTree) -> Scalar:
    flat = ravel_pytree(v)[0]
    return safe.norm(flat) / flat.size**0.5


def noise_like(shape: tuple[int, ...], dtype: jnp.dtype, seed: Array | int = 0) -> Array:
    """A fixed array of signs with no pattern."""
    size = math.prod(shape)
    # The first three signs are equal, and differences would not see those alone.
    signs = jnp.where(irregular(max(size, 4), dtype, seed)[-size:] > 0, 1, -1)
    return signs.astype(dtype).reshape(shape)


def typical(lengths: Array) -> Scalar:
    """The geometric mean of the lengths that are not negligible, or 1 if there are none."""
    seen = lengths > jnp.finfo(lengths.dtype).eps ** 2 * lengths.max()
    return _usable(jnp.exp(jnp.mean(jnp.log(lengths), where=seen)))


def _usable(size: Scalar) -> Scalar:
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)


def _times_power_of_two(value: Array, exponent: Array) -> Array:
    """In two steps, and with a derivative at 0 too, which `ldexp` lacks."""
    half = jnp.ldexp(jnp.ones_like(value), exponent // 2)
    return jax.lax.optimization_barrier(value * half) * half * jnp.where(exponent % 2 == 1, 2, 1)


def _power_of_two(size: Scalar) -> Scalar:
    return jnp.ldexp(jnp.ones_like(size), jnp.frexp(_usable(jax.lax.stop_gradient(size)))[1])


def _centred(call: Call) -> tuple[Call, Scalar | None]:
    """The call for x less a baseline that no penalty sees, and that baseline, which may be 0.

    The solvers' rounding grows with the size of x, and would hide a small signal on a large level.
    """
    entrywise = any(penalty._is_entrywise for penalty in call.penalties)
    if entrywise or not (call.is_linear and call.loss.is_quadratic):
        return call, None
    ones = jnp.ones(call.model.in_shape, call.y.dtype)
    image = call.model.apply(ones)
    signal = call.y if call.background is None else call.y - call.background
    y, flat = constant((call.whiten(signal), call.whiten(image)))
    level = safe.divide(jnp.vdot(safe.divide(flat, safe.norm(flat)), y), safe.norm(flat))
    wanted = rms(y - level * flat) < _BASELINE * rms(y)
    for penalty in constant(call.penalties):
        term = _term(penalty, ones, jnp.ones_like(level), call.complex_x)
        wanted &= rms(term.transform(ones)) <= 16 * jnp.finfo(y.dtype).eps
    origin = jnp.where(wanted, level, 0)
    lower, upper, x0 = jax.tree.map(lambda x: x - origin, (call.lower, call.upper, call.x0))
    y = call.y - origin * image
    return dataclasses.replace(call, y=y, lower=lower, upper=upper, x0=x0), origin


def scale(call: Call) -> tuple[Problem, Survey]:
    """The problem at unit size, which is differentiable in the call's arrays, and its survey."""
    finite = jnp.isfinite(call.loss.seen(call.y)).all()
    call, origin = _centred(dataclasses.replace(call, y=jnp.where(finite, call.y, 0)))
    y, shape = call.whiten(call.y), call.model.in_shape
    base = jnp.zeros(shape, y.dtype) if call.x0 is None else constant(call.clip(call.x0))
    weights = call.loss.root_weights(y)
    mean, forward = jax.linearize(lambda x: weights * call.whiten(call.predict(x)), base)
    backward = jax.linear_transpose(forward, base)
    # Signs, in place of sizes that vary, make the lengths of a diagonal matrix exact.
    lengths = column_lengths(lambda seed: backward(noise_like(y.shape, y.dtype, seed))[0], base)
    lengths = constant(lengths / 12**0.5)
    gain, ones = _usable(rms(lengths)), jnp.ones_like(base)

    # A rough solution: the best constant, and then one step of steepest descent.
    flat, residual = forward(ones) / gain, weights * y - mean
    blind = rms(flat) * (y.size / base.size) ** 0.5 < _BLIND
    level = jnp.where(blind, 0, safe.divide(jnp.vdot(flat, residual), jnp.vdot(flat, flat)))
    residual -= level * flat
    size = _usable(constant(rms(residual)))
    slope = backward(residual / size)[0] / gain
    step = safe.divide(safe.norm(slope), safe.norm(forward(slope) / gain)) ** 2 * size / gain
    rough = (base - base.mean()) + step * (slope - slope.mean())
    start = constant(call.clip(base + level / gain if call.x0 is None else base))

    x_unit = _power_of_two(jnp.hypot(rms(start), rms(rough)))
    # Counts have a scale of their own.
    y_unit = jnp.ones_like(size)
    if call.loss.is_quadratic:
        y_unit = _power_of_two(jnp.hypot(rms(y), rms(mean)))
    variation = jnp.maximum(rms(rough), jnp.finfo(y.dtype).eps ** 0.5 * x_unit)
    terms = tuple(
        _term(p._completed(variation), base, x_unit, call.complex_x) for p in call.penalties
    )
    problem = Problem(call, y / y_unit, terms, x_unit, y_unit, origin)

    noise = _rough_noise(residual) / y_unit if call.loss.is_quadratic else jnp.ones_like(size)
    lengths *= x_unit / y_unit
    first = constant(terms[0])
    speckle = noise / typical(lengths) * noise_like(shape, y.dtype)
    strength = 4 * base.size * noise**2 / first.value(first.transform(speckle))
    free = [rms(term.transform(ones)) < _BLIND for term in terms]
    undetermined = blind & jnp.all(jnp.array(free)) & (call.is_linear and not call.is_bounded)
    finite &= jnp.isfinite(mean).all() & jnp.isfinite(lengths).all()
    survey = Survey(start / x_unit, lengths, jnp.log(_usable(strength)), finite, undetermined)
    return problem, constant(survey)


def _term(penalty: Penalty, x: Array, x_unit: Scalar, complex_x: bool) -> Term:
    one = jnp.ones_like(x_unit)
    term = Term(penalty, one, one, complex_x and not isinstance(penalty, SumOfSquares))
    z = ravel_pytree(term.transform(noise_like(x.shape, x.dtype)))[0]
    gain = _power_of_two(safe.norm(z) / x.size**0.5)
    return dataclasses.replace(term, gain=gain, unit=gain * x_unit)


def _rough_noise(residual: Array) -> Scalar:
    """The noise, if all that differs between neighbouring data were noise."""
    if max(residual.shape, default=1) < 2:
        return rms(residual)
    return rms(jnp.diff(residual, axis=series_axis(residual.shape))) / 2**0.5
