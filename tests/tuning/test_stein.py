import jax
import jax.numpy as jnp
import numpy as np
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


@pytest.mark.parametrize("name", ["sure", "gcv"])
def test_the_gradient_sees_what_a_threshold_pays_for_fitting_noise(name, rng):
    truth = 5 * rng.normal(size=50_000) * (rng.random(50_000) < 0.1)
    y, identity = rng.normal(truth).astype("f"), ij.operators.identity(truth.size)

    def soft(y, threshold):
        return jnp.sign(y) * jax.nn.relu(jnp.abs(y) - threshold)

    def risk(threshold):
        options = {"noise_std": 1.0} if name == "sure" else {}
        return getattr(tuning, name)(lambda y: soft(y, threshold), identity, y, **options)

    def by_counting(threshold):
        rss, dof = np.mean(np.minimum(np.abs(y), threshold) ** 2), np.mean(np.abs(y) > threshold)
        return rss + 2 * dof - 1 if name == "sure" else rss / (1 - dof) ** 2

    value, slope = jax.jit(jax.value_and_grad(risk))(np.float32(0.8))
    np.testing.assert_allclose(value, by_counting(0.8), rtol=0.02)
    # Without the term for the count, the slopes would be 0.7 and 2.6.
    np.testing.assert_allclose(slope, (by_counting(0.9) - by_counting(0.7)) / 0.2, atol=0.1)


def test_gradients_of_a_nonlinear_reconstruction_match_differences_of_the_values(rng):
    @jax.jit
    def risks(gain, y, std):
        given = lambda y: ridge(0.5)(jnp.tanh(gain * y) / gain), A, y
        return jnp.stack([tuning.gcv(*given), tuning.sure(*given, noise_std=std)])

    point, move = (0.4, Y, 0.3), (1.0, rng.normal(size=20), 1.0)
    above, below = (
        risks(*(p + h * m for p, m in zip(point, move, strict=True))) for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(jax.jvp(risks, point, move)[1], (above - below) / 2e-6, rtol=1e-6)


def test_gcv_of_a_nonlinear_reconstruction_ignores_units_and_origins():
    def risk(unit, origin):
        def reconstruct(y):
            return origin + unit * jnp.tanh((y - origin) / unit)

        return tuning.gcv(reconstruct, lambda x: x, origin + unit * Y) / unit**2

    np.testing.assert_allclose(risk(3e-7, 1e-3), risk(1.0, 0.0), rtol=1e-8)


def test_float32_keeps_the_value_of_a_linear_smoother_on_a_large_baseline(rng):
    y = rng.normal(1000, 0.05, 400).astype("f")

    def smooth(y):
        return (jnp.roll(y, 1) + 2 * y + jnp.roll(y, -1)) / 4

    rss = np.mean((smooth(y.astype("d")) - y) ** 2)
    risk = jax.jit(lambda y: tuning.gcv(smooth, lambda x: x, y, probes="exact"))(y)
    assert risk.dtype == np.float32
    np.testing.assert_allclose(risk, rss / 0.5**2, rtol=0.005)


def test_a_complex_datum_counts_as_two(rng):
    B, y = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(20, 6), (20,)])
    back = np.linalg.solve(B.conj().T * WEIGHTS @ B + 3 * np.eye(6), B.conj().T * WEIGHTS)
    rss, dof = WEIGHTS @ np.abs(y - B @ back @ y) ** 2, 2 * np.trace(B @ back).real
    m = 2 * np.count_nonzero(WEIGHTS)

    @jax.jit
    def risks(y):
        given, options = (lambda y: back @ y, B, y), {"weights": WEIGHTS, "probes": "exact"}
        return tuning.gcv(*given, **options), tuning.sure(*given, noise_std=0.3, **options)

    expected = m * rss / (m - dof) ** 2, (rss + 2 * 0.09 * dof) / m - 0.09
    np.testing.assert_allclose(risks(np.where(WEIGHTS > 0, y, np.nan)), expected, rtol=1e-10)


def test_a_batch_along_leading_axes_has_the_mean_of_its_risks():
    def risk(reconstruct, y):
        return tuning.sure(reconstruct, A, y, noise_std=0.3, probes="exact")

    both = jax.jit(lambda y: risk(jax.vmap(ridge(0.5)), y))(np.stack([Y, -Y]))
    np.testing.assert_allclose(both, dense_risks(0.5, np.ones(20))[1], rtol=1e-10)


def test_a_reconstruction_may_be_written_in_numpy():
    def in_numpy(y):
        return np.linalg.solve(A.T @ A + 0.5 * np.eye(6), A.T @ np.asarray(y))

    np.testing.assert_allclose(tuning.gcv(in_numpy, A, Y), tuning.gcv(ridge(0.5), A, Y), rtol=1e-10)


def test_an_exact_trace_has_the_gradient_of_a_kink_too(rng):
    y = rng.normal(size=2000)

    def risk(threshold):
        reconstruct = lambda y: jax.nn.relu(y - threshold)  # noqa: E731
        return tuning.sure(reconstruct, lambda x: x, y, noise_std=1.0, probes="exact")

    # The count above the threshold falls by the density of the data there.
    density = np.mean(np.abs(y - 0.5) < 0.1) / 0.2
    expected = 2 * 0.5 * np.mean(y > 0.5) - 2 * density
    np.testing.assert_allclose(jax.jit(jax.grad(risk))(0.5), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tuning.gcv(np.ones(6), A, Y), "reconstruct must be a function"),
        (lambda: tuning.gcv(ridge(1), A, Y * np.nan), "y must be finite"),
        (lambda: tuning.gcv(ridge(1), A[:5], Y), "must have shape"),
        (lambda: tuning.gcv(ridge(1), A, Y, probes=0), "probes must be at least 1"),
        (lambda: tuning.sure(ridge(1), A, Y, noise_std=-1), "noise_std must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
