"""The deviation of a fit that is not linear in its data, by solving again for simulated data.

The frequentist deviation is the scatter of fits to new data about the fitted values. The posterior
one perturbs the data and what each quadratic penalty pulls towards, and solves within the bounds
(randomize-then-optimize; Bardsley, Solonen, Haario and Laine 2014). Each sample has the
derivatives of its own minimum, and the deviation's follow from those.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from invjax._core import safe
from invjax._core.compiling import jit
from invjax._core.status import Status
from invjax._core.traced import Traced
from invjax._numerics.iterate import Accuracy, Iterate
from invjax._numerics.linear.probes import apart
from invjax._numerics.trees import constant
from invjax.regularization._route import StdRequest
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.nonlinear import _derivatives
from invjax.regularization.nonlinear._linearization import Dense
from invjax.regularization.nonlinear._prepare import Prepared
from invjax.regularization.objective import ScaledObjective

# The default numbers of samples: up to so many unknowns, so many; and above that, the last.
_SMALL, _MANY_SAMPLES, _FEW_SAMPLES = 1000, 200, 32
# If a greater share of the solves fails, the rest are no fair sample.
_MOST_FAILURES = 0.05


class _Moments(NamedTuple):
    """Sums or means of a sample's change a, and of the linearized fit's change b, at unit noise."""

    a: Array
    aa: Array
    aaa: Array
    aaaa: Array
    b: Array
    bb: Array
    ab: Array

    @classmethod
    def of(cls, a: Array, b: Array) -> "_Moments":
        return cls(a=a, aa=a**2, aaa=a**3, aaaa=a**4, b=b, bb=b**2, ab=a * b)

    def centred(self, count: Scalar) -> "_Moments":
        """The moments about the samples' own mean."""
        a, b, unbiased = self.a, self.b, count / (count - 1)
        return self._replace(
            aa=unbiased * (self.aa - a**2),
            bb=unbiased * (self.bb - b**2),
            ab=unbiased * (self.ab - a * b),
            aaaa=self.aaaa - 4 * a * self.aaa + 6 * a**2 * self.aa - 3 * a**4,
        )


@jit
def std(
    prepared: Prepared,
    strengths: Strengths,
    point: Iterate,
    accuracy: Accuracy,
    request: StdRequest,
    posed: Array,
    derived: Traced | None = None,
) -> tuple[Array, Array]:
    """The deviation of each unknown, or of `derived(x)`, and its standard error from sampling."""
    fixed, ok = constant(prepared), posed & (point.code == int(Status.SUCCESS))
    prepared = _derivatives.differentiable(fixed, prepared.objective.source, ok)
    objective, x, posterior = (
        prepared.objective.at(strengths, accuracy),
        point.x,
        request.kind == "posterior",
    )
    assert request.noise_std is not None
    noise_std = request.noise_std / objective.y_unit
    centre = objective.y if posterior else objective.mean(x)
    count = request.probes or (_MANY_SAMPLES if x.size <= _SMALL else _FEW_SAMPLES)
    # The strength suits the mean roughness of x, but x is rough only where it is off its bounds.
    roughness = jnp.sqrt(x.size / jnp.maximum(objective.free(x).astype(x.dtype).sum(), 1))

    def shown(x: Array) -> Array:
        return objective.image(x) if derived is None else derived(objective.user_x(x))

    zeros = jnp.zeros_like(shown(x))
    # The changes are summed in a unit in which their fourth powers do not overflow.
    size = noise_std if derived is None else noise_std * safe.magnitude(shown(x))
    exact, linear = zeros, lambda noises: zeros
    if prepared.plan.is_dense and derived is None:
        exact, linear = _linear_part(
            objective.with_data(centre), x, roughness if posterior else None
        )

    @jax.checkpoint
    def sample(key: PRNGKeyArray) -> tuple[Scalar, _Moments]:
        first, *others = jax.random.split(key, 1 + len(objective.terms))
        y, noise = objective.data.resample(centre, noise_std, first)
        drawn = objective.with_data(y)
        pulls: list[Array] = []
        if posterior:
            drawn, pulls = _pulled(drawn, noise_std * roughness, others)
        found = fixed.minimise(*constant((drawn, point)))
        solved = found.code == int(Status.SUCCESS)
        moved = _derivatives.solution(prepared, drawn, found, ok & solved)
        change = safe.divide(shown(moved) - shown(x), size)
        moments = _Moments.of(*(jnp.where(solved, v, 0) for v in (change, linear([noise, *pulls]))))
        return solved.astype(x.dtype), moments

    def add(sums: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
        return jax.tree.map(jnp.add, sums, sample(key)), None

    nothing = jnp.zeros((), x.dtype), _Moments.of(zeros, zeros)
    (used, sums), _ = jax.lax.scan(add, nothing, jax.random.split(apart(request.key), count))
    means = jax.tree.map(lambda total: total / used, sums)
    deviation, error = _combined(means if posterior else means.centred(used), exact, used)
    unit = size * objective.x_unit if derived is None else size
    unit = jnp.where(posed & (used >= (1 - _MOST_FAILURES) * count), unit, jnp.nan)
    return unit * deviation, unit * error


@jit
def propagate(
    prepared: Prepared,
    strengths: Strengths,
    point: Iterate,
    accuracy: Accuracy,
    derived: Traced,
    noise_std: Scalar,
) -> Array:
    """The deviation of `derived(x)` to first order (Fessler 1996), by a solve for each entry."""
    fixed, ok = constant(prepared), point.code == int(Status.SUCCESS)
    prepared = _derivatives.differentiable(fixed, prepared.objective.source, ok)
    objective = prepared.objective.at(strengths, accuracy)
    mean = objective.mean(point.x)
    # How far the data move for standardized noise of 1, where their variance is that at the fit.
    spread = jax.jvp(lambda z: objective.data.nudged(mean, z), (0 * mean,), (1 + 0 * mean,))[1]

    def derived_of(noise: Array) -> Array:
        moved = objective.with_data(objective.y + objective.data.seen(spread * noise))
        return derived(objective.user_x(_derivatives.solution(prepared, moved, point, ok)))

    value, to_noise = jax.vjp(derived_of, jnp.zeros_like(mean))
    entries = jnp.arange(len(value))
    norms = jax.lax.map(
        lambda i: safe.norm(to_noise((entries == i).astype(value.dtype))[0]), entries
    )
    return jnp.where(ok, noise_std / objective.y_unit * norms, jnp.nan)


def _pulled(
    objective: ScaledObjective, size: Scalar, keys: list[PRNGKeyArray]
) -> tuple[ScaledObjective, list[Array]]:
    """The objective whose penalties pull towards a draw from the prior, and the draws' noise."""
    terms, pulls, dtype = [], [], size.dtype
    for i, (term, key) in enumerate(zip(objective.terms, keys, strict=True)):
        shape = jax.eval_shape(term.transform, objective.survey.start).shape
        pulls.append(jax.random.normal(key, shape, jnp.float32).astype(dtype))
        target = safe.divide(size, jnp.sqrt(objective.strengths[i])) * pulls[-1]
        target = target if term.target is None else target + term.target
        terms.append(dataclasses.replace(term, target=target))
    return dataclasses.replace(objective, terms=tuple(terms)), pulls


def _combined(means: _Moments, exact: Array, count: Scalar) -> tuple[Array, Array]:
    """The deviation and its standard error, given the linearized fit's `exact` variance.

    As far as the fit is linear, the samples err as those of the linearized fit are seen to.
    """
    variance, seen = jnp.maximum(means.aa, 0), means.bb > 0
    linearity = jnp.clip(safe.divide(means.ab, variance) * safe.divide(means.ab, means.bb), 0, 1)
    correction = jnp.where(seen & (exact > 0), safe.divide(exact, means.bb), 1)
    deviation = safe.sqrt(variance * correction**linearity)
    kurtosis = safe.divide(safe.divide(means.aaaa, variance), variance)
    return deviation, deviation / 2 * safe.sqrt(
        jnp.maximum(kurtosis - 1, 0) * (1 - linearity**2) / count
    )


def _linear_part(
    objective: ScaledObjective, x: Array, roughness: Array | None
) -> tuple[Array, Callable[[list[Array]], Array]]:
    """The linearized fit's variance at unit noise, and its response to a sample's noise and pulls.

    `roughness` is the size of the pulls, or None if there are none.
    """
    linear = Dense(objective, x, objective.free(x), differentiable=True)
    drawn = linear.data.rows
    drawn = drawn if roughness is None else jnp.concatenate([drawn, roughness * linear.penalties])
    gain = linear.solve(drawn.T)

    def respond(noises: list[Array]) -> Array:
        return (gain @ jnp.concatenate([noise.ravel() for noise in noises])).reshape(x.shape)

    return jnp.sum(gain**2, axis=1).reshape(x.shape), respond
