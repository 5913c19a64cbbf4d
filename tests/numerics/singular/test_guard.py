"""A guarded model has the derivatives of the same curve written by hand without its hazard."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid, softplus
from jax.scipy.special import erf, xlogy
from numpy.testing import assert_allclose

from invjax._core.formulas import poisson_deviance
from invjax._core.traced import trace
from invjax._numerics.singular.guard import for_jacobian, guarded, has_roots, holding

P = np.array([2.0, 1.3, 0.7])
DOSES = np.linspace(0, 4, 9)
LOG_DOSES = np.append(-np.inf, np.log(DOSES[1:]))
# Dense enough to meet the points at which exp is finite and its derivative is not, in both types.
TAIL = np.concatenate([-np.linspace(1030, 980, 51), -np.linspace(135, 20, 116), DOSES])


def apart_from_zero(model, limit):
    """The model on the positive doses, and its limit at the first."""
    return lambda p, t: jnp.append(limit(p), model(p, t[1:]))


def at_zero(model, limit=lambda p: 0 * p[0], t=DOSES):
    return model, apart_from_zero(model, limit), t


def onset(p, t):
    return p[0] * (t - p[1]) ** p[2]


MODELS = {
    "Hill": at_zero(lambda p, t: p[0] / (1 + (t / p[1]) ** p[2]), lambda p: p[0]),
    "inverse Hill": at_zero(lambda p, t: p[0] / (1 + (p[1] / t) ** p[2])),
    "Weibull": at_zero(lambda p, t: -p[0] * jnp.expm1(-((t * p[1]) ** p[2]))),
    "Arrhenius": at_zero(lambda p, t: p[0] * jnp.exp(-p[1] / t / p[2])),
    "probit": at_zero(lambda p, t: p[0] * erf(p[2] * jnp.log(t / p[1])), lambda p: -p[0]),
    "log doses": at_zero(lambda p, t: p[0] / (1 + 10 ** (p[2] * (p[1] - t))), t=LOG_DOSES),
    "log doses, sigmoid": at_zero(lambda p, t: p[0] * sigmoid(p[2] * (t - p[1])), t=LOG_DOSES),
    "norm": at_zero(lambda p, t: jnp.linalg.norm(t[:, None] * p[None, :], axis=1)),
    "xlogy": at_zero(lambda p, t: xlogy(t, t * p[0] * p[1])),
    "Cole-Cole": at_zero(lambda p, t: (p[0] / (1 + (1j * t * p[1]) ** p[2])).real, lambda p: p[0]),
    "after a loop": at_zero(
        lambda p, t: jnp.sqrt(t * jax.lax.scan(lambda c, q: (c * q, None), p[0], p)[0])
    ),
    "logistic": (
        lambda p, t: p[0] / (1 + p[1] * jnp.exp(-p[2] * t)),
        lambda p, t: p[0] * sigmoid(p[2] * t - jnp.log(p[1])),
        TAIL,
    ),
    "Richards": (
        lambda p, t: p[0] * (1 + jnp.exp(-p[2] * t)) ** -p[1],
        lambda p, t: p[0] * jnp.exp(-p[1] * softplus(-p[2] * t)),
        TAIL,
    ),
    "Gompertz": (
        lambda p, t: p[0] * jnp.exp(-p[1] * jnp.exp(-p[2] * t)),
        lambda p, t: p[0] * jnp.exp(-p[1] * jnp.exp(-p[2] * jnp.maximum(t, -10))),
        TAIL,
    ),
    "quotient of exponentials": (
        lambda p, t: p[0] * jnp.exp(p[2] * t) / (p[1] + jnp.exp(p[2] * t)),
        lambda p, t: p[0] * sigmoid(p[2] * t - jnp.log(p[1])),
        np.linspace(0, 90, 19),
    ),
    "unchosen branch": (
        lambda p, t: jnp.where(t > p[1], onset(p, t), 0),
        lambda p, t: jnp.append(jnp.zeros(3), onset(p, t[3:])),
        DOSES,
    ),
    "clipped base": (
        lambda p, t: p[0] * jnp.maximum(t - p[1], 0) ** p[2],
        lambda p, t: jnp.append(jnp.zeros(3), onset(p, t[3:])),
        DOSES,
    ),
}


def traced(model, t, p=P):
    return trace(lambda t, p, _: model(p, t), t, p, np.zeros(0, p.dtype))


def squares_denominators():
    """Whether JAX's own derivative of a quotient underflows, as it does in 0.10 and not in 0.12."""
    large = np.float32(1e25)
    return jax.grad(lambda below: large / below)(large) == 0


def derivatives(function, p):
    def total(p):
        return jnp.sum(jnp.sin(function(p)))

    forward, reverse = jax.jacfwd(total), jax.grad(total)
    return function(p), forward(p), reverse(p), jax.jacfwd(reverse)(p), jax.jacrev(forward)(p)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, "float32") for name in MODELS] + [("logistic", "float64"), ("Hill", "float64")],
)
def test_two_derivatives_in_both_modes_are_those_of_the_limit(name, dtype):
    model, by_hand, t = MODELS[name]
    p = P.astype(dtype)
    plain = traced(model, t.astype(dtype), p)

    @jax.jit
    def compare(p, function):
        found = derivatives(lambda p: function(p, p[:0]), p)
        found += (jax.jacfwd(lambda p: jnp.sum(jnp.sin(for_jacobian(function)(p, p[:0]))))(p),)
        unguarded = jax.hessian(lambda p: jnp.sum(jnp.sin(plain(p, p[:0]))))(p)
        return found, unguarded, derivatives(lambda p: by_hand(p, t), p.astype(float))

    found, unguarded, expected = compare(p, guarded(plain, can_hold=False))
    if name != "quotient of exponentials" or squares_denominators():
        assert not np.allclose(unguarded, expected[-1], rtol=1e-2)
    for ours, theirs in zip(found, (*expected, expected[1]), strict=True):
        assert_allclose(ours, theirs, atol=2e3 * np.finfo(dtype).eps * np.abs(theirs).max())


@pytest.mark.parametrize(
    "model",
    [
        lambda p, t: jnp.sqrt(p[0]) * t,
        lambda p, t: jnp.cos(jnp.sqrt(p[0]) * t),
        lambda p, t: jnp.sqrt(jnp.maximum(p[0], 0)) * t,
        lambda p, t: 1 / (1 + t / p[0]) + jnp.sqrt(t * p[1]),
        lambda p, t: jnp.exp(0.5 * jnp.log(p[0] * t)),
        lambda p, t: jnp.where(p[0] > 0, p[0] * jnp.log(p[0]), 0) * t,
    ],
)
def test_a_slope_at_a_singular_point_that_moves_is_never_made_zero(model):
    function = guarded(traced(model, DOSES[1:]), can_hold=False)
    gradient = jax.jit(jax.grad(lambda p: function(p, p[:0]).sum()))(P * [0, 1, 1])
    assert not np.isfinite(gradient[0])
    full, cheaper = (
        jax.jacfwd(form)(P * [0, 1, 1], P[:0]) for form in (function, for_jacobian(function))
    )
    assert_allclose(cheaper, full)


def test_a_held_unknown_leaves_the_other_slopes_finite():
    plain = traced(lambda p, t: jnp.sqrt(p[0]) * t + p[1] * t, DOSES)
    function = holding(guarded(plain, can_hold=True), np.array([True, False, False]))
    assert has_roots(plain)
    for form in (function, for_jacobian(function)):
        assert_allclose(jax.jacfwd(form)(P * [0, 1, 1], P[:0]), np.outer(DOSES, [0, 1, 0]))


def test_the_slope_in_a_zero_dose_is_not_made_zero():
    model = MODELS["Hill"][0]
    gradient = jax.grad(lambda t: guarded(traced(model, t), can_hold=False)(P, P[:0]).sum())(DOSES)
    assert not np.isfinite(gradient[0])
    assert_allclose(gradient[1:], jax.grad(lambda t: model(P, t).sum())(DOSES[1:]))


@pytest.mark.parametrize(
    "model",
    [
        lambda p, t: p[0] * jnp.exp(-t / p[1]) + p[2],
        lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)),
        lambda p, t: p[0] * t / (p[1] + t),
        lambda p, t: jnp.sqrt(1 + (p[0] * t) ** 2),
        lambda p, t: p[0] * t - jnp.log(p[0] + p[1] * t),
        lambda p, t: jnp.log(jnp.where(t > 0, p[0] * t, 1)),
        lambda p, t: poisson_deviance(p[0] * t + p[1], t),
    ],
)
def test_a_model_without_these_hazards_is_left_alone(model):
    plain = traced(model, DOSES)
    assert guarded(plain, can_hold=False) is plain and not has_roots(plain)
