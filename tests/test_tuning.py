import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import invjax as ij
from invjax import tuning

_rng = np.random.default_rng(0)
A = _rng.normal(size=(20, 6)) * np.geomspace(1, 0.05, 6)
Y = A @ np.ones(6) + 0.3 * _rng.normal(size=20)
WEIGHTS = _rng.uniform(0.5, 2, 20) * (np.arange(20) % 7 > 0)


def ridge(strength, weights=1.0):
    back = A.T * weights
    return lambda y: jnp.linalg.solve(back @ A + strength * np.eye(6), back @ y)


def dense_risks(strength, weights):
    root, m = np.sqrt(weights), np.count_nonzero(weights)
    B = root[:, None] * A
    hat = B @ np.linalg.solve(B.T @ B + strength * np.eye(6), B.T)
    rss, dof = np.sum((root * Y - hat @ (root * Y)) ** 2), np.trace(hat)
    return np.array([m * rss / (m - dof) ** 2, (rss + 2 * 0.09 * dof) / m - 0.09])


def test_risks_and_their_slopes_match_dense_algebra_with_missing_data():
    def risks(strength):
        given = ridge(strength, WEIGHTS), A, np.where(WEIGHTS > 0, Y, np.nan)
        options = {"weights": WEIGHTS, "probes": "exact"}
        both = tuning.gcv(*given, **options), tuning.sure(*given, noise_std=0.3, **options)
        return jnp.stack(both), jnp.stack(both)

    slopes, values = jax.jit(jax.jacrev(risks, has_aux=True))(0.5)
    np.testing.assert_allclose(values, dense_risks(0.5, WEIGHTS), rtol=1e-10)
    expected = (dense_risks(0.5001, WEIGHTS) - dense_risks(0.4999, WEIGHTS)) / 2e-4
    np.testing.assert_allclose(slopes, expected, rtol=1e-6)


def test_the_standard_error_is_the_scatter_over_keys():
    def risks(key):
        given, options = (ridge(0.5), A, Y), {"probes": 16, "key": key, "with_error": True}
        return tuning.gcv(*given, **options), tuning.sure(*given, noise_std=0.3, **options)

    found = jax.jit(jax.vmap(risks))(jax.random.split(jax.random.key(0), 500))
    for (values, errors), exact in zip(found, dense_risks(0.5, np.ones(20)), strict=True):
        np.testing.assert_allclose(np.mean(errors), np.std(values), rtol=0.12)
        assert abs(np.mean(values) - exact) < 0.25 * np.std(values)


def test_stein_is_unbiased_for_a_nonlinear_reconstruction_and_model(rng):
    mean = np.linspace(-2, 2, 50)

    def shrink(y):
        return jnp.sign(y) * jnp.maximum(jnp.abs(y) - 0.7, 0)

    def gap(y):
        error = jnp.mean((jnp.tanh(shrink(y)) - mean) ** 2)
        return tuning.sure(shrink, jnp.tanh, y, noise_std=0.5) - error

    gaps = jax.jit(jax.vmap(gap))(rng.normal(mean, 0.5, (4000, 50)))
    assert abs(gaps.mean()) < 4 * gaps.std() / 4000**0.5 < 0.01


def test_a_bad_item_has_a_risk_of_nan_and_spoils_no_gradient():
    def objective(x, y, strength):
        return jnp.sum((A @ x - y) ** 2) + strength * jnp.sum(x**2)

    est = ij.Estimator(objective, jnp.zeros(6))

    def total(strength):
        def risk(y, shift):
            return tuning.gcv(lambda y: est(y, strength + shift), A, y, probes="exact")

        risks = jax.vmap(risk)(np.stack([Y, np.nan * Y, Y]), np.array([0, 0, np.nan]))
        return jnp.nansum(risks), risks

    slope, risks = jax.jit(jax.grad(total, has_aux=True))(0.5)
    above, here, below = (dense_risks(s, np.ones(20))[0] for s in (0.5001, 0.5, 0.4999))
    np.testing.assert_allclose(risks, [here, np.nan, np.nan], rtol=1e-8)
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-6)


def test_minimize_finds_the_strength_of_least_gcv():
    def risk(strength, y):
        return tuning.gcv(ridge(strength), A, y, probes="exact")

    tuned = tuning.minimize(risk, 30.0, Y, rtol=1e-8)
    grid = np.geomspace(1e-3, 10, 2000)
    best = min(grid, key=lambda strength: dense_risks(strength, np.ones(20))[0])
    np.testing.assert_allclose(tuned.params, best, rtol=0.02)
    assert tuned.loss == np.nanmin(tuned.history)
    assert np.isfinite(tuned.history).sum() == tuned.steps_taken + 1


def bowl(params, scale):
    return scale * (1 + jnp.log(params["a"] / 50) ** 2 + jnp.sum(jnp.log(params["b"] * 100) ** 2))


START = {"a": 1.0, "b": [1.0, 2.0]}


@pytest.mark.parametrize("method", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_minimize_in_a_batch_ignores_scale_and_isolates_a_bad_item(method):
    scales = np.array([1e-12, 1e12, np.nan])
    tuned = jax.vmap(lambda scale: tuning.minimize(bowl, START, scale, method=method))(scales)
    assert list(tuned.status) == [ij.Status.SUCCESS] * 2 + [ij.Status.NON_FINITE_INPUT]
    np.testing.assert_allclose(tuned.params["a"][:2], 50, rtol=0.05)
    np.testing.assert_allclose(tuned.params["b"][:2], 0.01, rtol=0.05)


def test_a_sweep_traces_once_and_keeps_float32():
    traces = []

    def loss(p, target):
        traces.append(p.dtype)
        return 1 + (p - target) ** 2

    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        for target in (2.0, 3.0):
            tuned = tuning.minimize(loss, np.float32(1), target)
            np.testing.assert_allclose(tuned.params, target, rtol=0.02)
    assert traces == [np.float32]


def test_a_search_that_fails_warns_and_keeps_its_best_point():
    def cliff(p):
        return jnp.where(p < 3, -p, jnp.nan)

    with pytest.warns(ij.SolveWarning, match="DIVERGED"):
        assert 2 < tuning.minimize(cliff, 1.0).params < 3
    with pytest.warns(ij.SolveWarning, match="MAX_STEPS"):
        assert tuning.minimize(cliff, 1.0, max_steps=2).steps_taken == 2
    with pytest.raises(ValueError, match="loss is nan at start"):
        tuning.minimize(cliff, 4.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tuning.gcv(np.ones(6), A, Y), "reconstruct must be a function"),
        (lambda: tuning.gcv(ridge(1), A, Y * np.nan), "y must be finite"),
        (lambda: tuning.gcv(ridge(1), A[:5], Y), "must have shape"),
        (lambda: tuning.gcv(ridge(1), A, Y, probes=0), "probes must be at least 1"),
        (lambda: tuning.sure(ridge(1), A, Y, noise_std=-1), "noise_std must be"),
        (lambda: tuning.minimize(jnp.sum, {"a": [1, 0]}), r"start\['a'\]\[1\] is 0"),
        (lambda: tuning.minimize(jnp.sum, {}), "at least one"),
        (lambda: tuning.minimize(jnp.sin, [1, 2]), "What loss returns has shape"),
        (lambda: tuning.minimize(jnp.sum, 1.0, method="adam"), "method must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
