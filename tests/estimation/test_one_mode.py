"""Models that JAX can differentiate in only one mode."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import invjax as ij

T = np.linspace(0, 6, 15)
START = np.array([1.2, 2.0])


@pytest.fixture(autouse=True)
def standard_promotion(strict_promotion):
    """The ODE solvers mix integers with floats."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def growth(t, u, p):
    return p[0] * u * (1 - u / p[1])


def by_odeint(p, first):
    return odeint(lambda u, t, p: growth(t, u, p), first, T, p, rtol=1e-10, atol=1e-10)


def by_diffrax(p, first, **options):
    control = diffrax.PIDController(rtol=1e-10, atol=1e-10)
    term, saved = diffrax.ODETerm(growth), diffrax.SaveAt(ts=T)
    return diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0,
        6,
        0.1,
        first,
        p,
        saveat=saved,
        stepsize_controller=control,
        **options,
    ).ys


def by_forward_diffrax(p, first):
    return by_diffrax(p, first, adjoint=diffrax.ForwardMode())


def closed_form(p, first, exp=jnp.exp):
    return p[1] / (1 + (p[1] / first - 1) * exp(-p[0] * T))


def by_loop(p, first):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, closed_form(p, first)), (0, 0 * T))[
        1
    ]


@jax.custom_vjp
def by_own_rule(p, first):
    return closed_form(p, first)


by_own_rule.defvjp(lambda *a: (by_own_rule(*a), a), lambda a, c: jax.vjp(closed_form, *a)[1](c))

Y = closed_form([1.0, 2.5], 0.1, np.exp) + 0.1 * np.random.default_rng(0).normal(size=15)


def by_scipy(y, first):
    def residual(p):
        tight = {"rtol": 1e-12, "atol": 1e-12, "method": "DOP853"}
        return (
            scipy.integrate.solve_ivp(growth, (0, 6), [first], t_eval=T, args=(p,), **tight).y[0]
            - y
        )

    fit = scipy.optimize.least_squares(
        residual, START, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    return fit.x, 2 * fit.cost / 13 * np.linalg.inv(fit.jac.T @ fit.jac)


def fit_of(model, **options):
    return ij.Estimator.least_squares(lambda p, y, first: model(p, first) - y, START, **options)


thorough = lambda model: pytest.param(model, marks=pytest.mark.thorough)  # noqa: E731


@pytest.mark.parametrize(
    "model", [by_loop, thorough(by_odeint), thorough(by_diffrax), thorough(by_forward_diffrax)]
)
def test_estimates_covariances_and_gradients_match_scipy(model):
    u = fit_of(model).uncertainty(Y, args=0.1)
    x, covariance = by_scipy(Y, 0.1)
    assert_allclose(u.x, x, rtol=1e-7)
    assert_allclose(u.covariance(), covariance, rtol=1e-5)

    change, h = np.cos(np.arange(15.0)), 1e-4
    in_y, in_first = jax.grad(lambda y, first: fit_of(model)(y, first).x[0], (0, 1))(Y, 0.1)
    along_y = (by_scipy(Y + h * change, 0.1)[0] - by_scipy(Y - h * change, 0.1)[0])[0] / (2 * h)
    along_first = (by_scipy(Y, 0.1 + h)[0] - by_scipy(Y, 0.1 - h)[0])[0] / (2 * h)
    assert_allclose([in_y @ change, in_first], [along_y, along_first], rtol=1e-4)


def everything(model, kind):
    """The estimate, its deviations under a noise model, and its derivatives in both modes."""

    def residual(p, y, first):
        return model(p, first) - y

    est = ij.Estimator(lambda *a: jnp.sum(residual(*a) ** 2), START, method=kind)
    if kind == "least squares":
        est = ij.Estimator.least_squares(residual, START)

    def run(y, first):
        u = est.uncertainty(y, ij.noise.Gaussian(0.1), first)
        forward = jax.jvp(lambda first: est(y, first).x, (first,), (1.0,))[1]
        return u.x, u.std(), forward, jax.grad(lambda y: est(y, first).x[0])(y)

    return jax.jit(run)(Y, 0.1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "kind"), [(by_own_rule, "newton"), (by_own_rule, "newton-cg"), (by_loop, "newton")]
)
def test_the_error_of_differenced_gradients_is_small(model, kind):
    found = everything(model, kind)
    hessian = jax.hessian(lambda p, y, first: jnp.sum((closed_form(p, first) - y) ** 2), (0, 1, 2))
    curvature, in_y, in_first = hessian(found[0], Y, 0.1)[0]
    gain = -np.linalg.solve(curvature, in_y)
    expected = (
        by_scipy(Y, 0.1)[0],
        0.1 * np.linalg.norm(gain, axis=1),
        -np.linalg.solve(curvature, in_first),
        gain[0],
    )
    for ours, exact in zip(found, expected, strict=True):
        assert_allclose(ours, exact, rtol=1e-5, atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [by_own_rule, by_loop])
def test_error_bars_have_derivatives_and_predictions_a_band(model):
    def std(first, model):
        return fit_of(model).uncertainty(Y, args=first).std()[0]

    def exact(first):
        return by_scipy(Y, first)[1][0, 0] ** 0.5

    slope = jax.jit(jax.grad(std), static_argnums=1)(0.1, model)
    assert_allclose(slope, (exact(0.1001) - exact(0.0999)) / 2e-4, rtol=1e-3)
    u = fit_of(model).uncertainty(Y, args=0.1)
    jacobian = jax.jacfwd(closed_form)(u.x, 0.1)
    band = np.sqrt(np.diag(jacobian @ by_scipy(Y, 0.1)[1] @ jacobian.T))
    assert_allclose(u.propagate(lambda p: model(p, 0.1))[1], band, rtol=1e-5, atol=1e-12)


@pytest.mark.thorough
def test_a_solver_that_fails_at_a_trial_point_costs_only_that_step():
    def model(p, first, throw):
        # It fails for rates above 1.05, and the first step from 0.3 overshoots them.
        steps = jnp.where(p[0] > 1.05, 1e-4, 0.1)
        term, saved = diffrax.ODETerm(growth), diffrax.SaveAt(ts=T)
        options = {
            "saveat": saved,
            "max_steps": 64,
            "throw": throw,
            "adjoint": diffrax.ForwardMode(),
        }
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 6, steps, first, p, **options).ys

    def fit(throw):
        return fit_of(lambda p, first: model(p, first, throw))(Y, 0.1, x0=np.array([0.3, 2.5]))

    assert_allclose(fit(False).x, by_scipy(Y, 0.1)[0], rtol=5e-3)
    with pytest.raises(RuntimeError) as error:
        fit(True)
    assert "throw=False" in error.value.__notes__[-1]


def test_a_function_with_neither_mode_is_refused():
    with pytest.raises(TypeError, match="neither mode"):
        fit_of(lambda p, first: by_loop(p, first) + by_own_rule(p, first))(Y, 0.1)
