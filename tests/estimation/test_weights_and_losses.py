"""Weights, missing data, robust losses and users' containers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

import invjax as ij

T = np.linspace(0.1, 4, 100)
TRUTH, START = np.array([2.0, 1.3, 0.3]), np.array([1.0, 1.0, 0.0])


def decay(p, t, exp=jnp.exp):
    return p[0] * exp(-p[1] * t) + p[2]


def residual(p, y, t):
    return decay(p, t) - y


def noisy(rng, *shape, outliers=0.0):
    wild = rng.random((*shape, 100)) < outliers
    return (
        decay(TRUTH, T, np.exp)
        + 0.05 * rng.normal(size=wild.shape)
        + wild * rng.uniform(1, 20, wild.shape) * rng.choice([-1, 1], wild.shape)
    )


def test_a_padded_batch_equals_its_items_fitted_alone(rng):
    """The padding is NaN in the data, and in the times either NaN or a value with no logarithm."""
    lengths, y, w = np.array([100, 10, 35]), noisy(rng, 3), rng.uniform(0.5, 2, (3, 100))
    t = np.array([T, np.resize(T[::10], 100), np.resize(T[::3], 100)])
    y = decay(TRUTH, t.T, np.exp).T + y - decay(TRUTH, T, np.exp)
    real = np.arange(100) < lengths[:, None]
    padded = (
        np.where(real, y, np.nan),
        np.where(real, t, [[0], [np.nan], [-1]]),
        np.where(real, w, 0),
    )
    est = ij.Estimator.least_squares(lambda p, y, t: residual(p, y, jnp.exp(jnp.log(t))), START)

    def fit(y, t, w):
        u = est.uncertainty(y, args=t, weights=w)
        return u.x[1], (u.x, u.std(), u.value, u.residual, u.interval()[1])

    slopes, found = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(*padded)
    for k, m in enumerate(lengths):

        def alone(y, k=k, m=m):
            model = lambda t, *p: decay(p, t, np.exp)  # noqa: E731
            return scipy.optimize.curve_fit(
                model, t[k, :m], y, START, w[k, :m] ** -0.5, xtol=1e-14, ftol=1e-14
            )

        x, covariance = alone(y[k, :m])
        std, misfit = np.sqrt(np.diag(covariance)), decay(x, t[k, :m], np.exp) - y[k, :m]
        high = x + scipy.stats.t.ppf(0.975, m - 3) * std
        expected = x, std, w[k, :m] @ misfit**2 / 2, np.append(misfit, [np.nan] * (100 - m)), high
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours[k], theirs, rtol=1e-5, atol=1e-7)
        step = 1e-3 * np.eye(m)[2]
        slope = (alone(y[k, :m] + step)[0] - alone(y[k, :m] - step)[0])[1] / 2e-3
        assert_allclose(slopes[k, 2], slope, rtol=1e-3)
        assert not slopes[k, m:].any()


def test_weights_shaped_like_the_data_leave_a_penalty_alone():
    est = ij.Estimator.least_squares(lambda x, y, _: (x - y, 2 * x), 0.0)
    x = est(np.array([1.0, np.nan, 4.0]), weights=[3, 0, 1]).x
    assert_allclose(x, (3 + 4) / (3 + 1 + 4))


def test_bad_weights_and_losses_are_named():
    est, y = ij.Estimator.least_squares(residual, START), decay(TRUTH, T, np.exp)
    with pytest.raises(ValueError, match=r"weights\[1\] is -1"):
        est(y, T, weights=-np.arange(100.0))
    with pytest.raises(ValueError, match="weights must be one number or be shaped like"):
        est(y, T, weights=np.ones(99))
    with pytest.raises(ValueError, match=r"y\[0\] is nan"):
        est(np.nan * y, T, weights=np.ones(100))
    with pytest.raises(TypeError, match="least_squares"):
        ij.Estimator(lambda x, y, _: x**2, 1.0)(y, weights=np.ones(100))
    with pytest.raises(ValueError, match="loss must be one of"):
        ij.Estimator.least_squares(residual, START, loss="l1")
    with pytest.raises(ValueError, match="scale belongs to a robust loss"):
        ij.Estimator.least_squares(residual, START, scale=1.0)
    with pytest.raises(ValueError, match="Leave out noise"):
        ij.Estimator.least_squares(residual, START, loss="huber").uncertainty(
            y, ij.noise.Poisson(), T
        )


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_robust_intervals_cover_despite_gross_outliers(rng, loss):
    est = ij.Estimator.least_squares(residual, START.astype("f"), loss=loss)

    @jax.jit
    @jax.vmap
    def fit(y):
        u = est.uncertainty(y, args=T.astype("f"))
        return u.success, u.correlated_noise, *u.interval()

    success, correlated, low, high = map(
        np.asarray, fit(noisy(rng, 1000, outliers=0.05).astype("f"))
    )
    coverage = np.mean((low < TRUTH) & (high > TRUTH), axis=0)
    print(coverage, success.mean(), correlated.mean())
    assert success.all() and correlated.mean() < 0.02
    assert np.all((coverage > 0.92) & (coverage < 0.98))


@pytest.mark.parametrize("loss", ["huber", pytest.param("cauchy", marks=pytest.mark.thorough)])
def test_a_robust_fit_matches_scipy_and_its_derivative_follows_the_scale(rng, loss):
    y, est = noisy(rng, outliers=0.05), ij.Estimator.least_squares(residual, START, loss=loss)
    solve = jax.jit(lambda y: jax.jvp(lambda y: est(y, T).x, (y,), (y - decay(TRUTH, T),)))
    solution = est(y, T)
    tight = {
        "xtol": 1e-15,
        "ftol": 1e-15,
        "gtol": 1e-15,
        "loss": loss,
        "f_scale": float(solution.scale),
    }
    peer = scipy.optimize.least_squares(lambda p: decay(p, T, np.exp) - y, TRUTH, **tight)
    assert_allclose([*solution.x, solution.value], [*peer.x, peer.cost], rtol=1e-6)
    assert_allclose(solution.scale / {"huber": 1.345, "cauchy": 2.385}[loss], 0.05, rtol=0.3)
    # Scaling up the noise scales the error of the fit, which it would not at a fixed scale.
    step = 1e-3 * (y - decay(TRUTH, T, np.exp))
    assert_allclose(solve(y)[1], (est(y + step, T).x - est(y - step, T).x) / 2e-3, rtol=1e-3)
    # Without noise the outliers have no effect at all.
    clean = decay(TRUTH, T, np.exp)
    assert_allclose(est(np.where(np.abs(y - clean) > 0.5, y, clean), T).x, TRUTH, rtol=1e-8)


@pytest.mark.parametrize("container", [pd.Series, xr.DataArray, list])
def test_containers_work_in_args_as_they_do_in_y(container):
    y, est = decay(TRUTH, T, np.exp), ij.Estimator.least_squares(residual, START)
    assert_allclose(est(container(y), container(T)).x, TRUTH)


def test_tables_and_short_lists_are_read_as_the_function_reads_them():
    y, table = decay(TRUTH, T, np.exp), pd.DataFrame({"t": T, "note": "text"})
    readers = {
        lambda args: args["t"]: table,
        lambda args: args["t"] * 1: table[["t"]].to_xarray(),
        lambda args: args[:, 0]: table[["t"]],
        lambda args: args["t"].to_numpy(): table,
        lambda args: jnp.linspace(*args): [0.1, 4, 100],
    }
    for read, args in readers.items():
        est = ij.Estimator.least_squares(
            lambda p, y, args, read=read: residual(p, y, read(args)), START
        )
        assert jax.eval_shape(lambda est=est, args=args: est(y, args).residual).shape == (100,)


@pytest.mark.parametrize(
    "kink", [jnp.abs, lambda x: jax.nn.relu(x) + jax.nn.relu(-x)], ids=["abs", "relu"]
)
def test_a_minimum_on_a_kink_is_named(kink):
    est = ij.Estimator(
        lambda x, y, _: jnp.sum((x - y) ** 2) + jnp.sum(kink(jnp.diff(x))), np.arange(3.0)
    )
    with pytest.warns(ij.SolveWarning, match="NOT_SMOOTH.*softplus"):
        est(np.array([1.0, 1.2, 3.0]))
    assert_allclose(est(np.array([0.0, 3.0, 6.0])).x, [0.5, 3, 5.5])
