import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from tests.oracles import close
from tests.regularization.support import blur, quick, regularize, with_deviations

FILTERS = [
    ij.Tikhonov(),
    ij.IteratedTikhonov(steps=3),
    ij.TruncatedSVD(),
    ij.Clipped(),
    ij.Stochastic(order=1.0),
]
PHI = [
    lambda t: 1 / (1 + t),
    lambda t: (3 + 3 * t + t**2) / (1 + t) ** 3,
    lambda t: (t >= 1) / t,
    lambda t: 1 / np.maximum(1, t),
    lambda t: t / (t**2 + 1),
]


@pytest.mark.parametrize(("method", "phi"), list(zip(FILTERS, PHI, strict=True)))
def test_theory_against_a_grid_search(method, phi):
    t, h = np.geomspace(1e-8, 1e8, 400_001), np.geomspace(1e-4, 1, 20_001)
    options = {"relative_noise": 1e-3, "order": 1.0}

    @quick
    def theory(method, t, h):
        gammas = method.gamma1(), method.gamma2(1.0), method.gamma2(2.0)
        return method.phi(t), gammas, method.error_bound(h, **options), method.optimal_h(**options)

    values, gammas, bounds, best = theory(method, t, h)
    np.testing.assert_allclose(values, phi(t), rtol=1e-12)
    left = np.abs(1 - t * phi(t))
    expected = np.max(phi(t) * t**0.5), np.max(left * t**0.5), np.max(left * t)
    np.testing.assert_allclose(gammas, expected, rtol=2e-4)
    np.testing.assert_allclose(best, h[np.argmin(bounds)], rtol=1e-3)


def test_tikhonov_cannot_use_smoothness_above_two():
    assert np.isinf(ij.Tikhonov().gamma2(3))
    with pytest.raises(ValueError, match="no error bound at order 3"):
        ij.Tikhonov().optimal_h(relative_noise=0.1, order=3)


@quick
def errors_and_bounds(A, w, noise, h):
    fit = ij.regularize(A, A @ (A.T @ w) + noise, strength=h**2, method=ij.Clipped())
    norm = jax.numpy.linalg.norm
    bound = fit.method.error_bound(h, relative_noise=norm(noise) / norm(w), order=1.0)
    return norm(fit.x - A.T @ w), bound * norm(w)


@given(st.integers(0, 1000), st.floats(0.01, 3))
def test_the_error_bound_holds(seed, h):
    rng = np.random.default_rng(seed)
    A, (w, noise) = rng.standard_normal((6, 9)), rng.standard_normal((2, 6))
    error, bound = errors_and_bounds(A, w, 0.1 * noise, np.asarray(h))
    assert error <= bound


def test_the_stochastic_estimator_of_an_order_or_a_prior():
    (A, y), t = blur(12, 20), 0.02
    K = A.T @ A
    C = K @ A.T @ np.linalg.inv(A @ K @ A.T + t * np.eye(12))
    for options in ({"order": 1}, {"prior_covariance": K}):
        fit, floored, frequentist = with_deviations(A, y, strength=t, **options)
        posterior = fit.std(floor=0) if "order" in options else floored
        close(fit.x, C @ y, 1e-8)
        close((posterior / fit.noise_std) ** 2, np.diag(K - C @ A @ K) / t, 1e-7)
        close((frequentist / fit.noise_std) ** 2, np.diag(C @ C.T), 1e-7)

    @quick
    def theory(values):
        method, model = ij.Stochastic(order=1), {"noise_std": t**0.5, "signal_std": 1.0}
        expected = method.expected_error(values, t**0.25, order=1, **model)
        return expected, method.expected_error_bound(values, rate=0.5, **model)

    expected, bound = theory(np.linalg.svd(A)[1])
    np.testing.assert_allclose(expected, np.trace(K - C @ A @ K), rtol=1e-9)
    np.testing.assert_allclose(bound, 0.5 * 12 * t**0.5, rtol=1e-12)
    assert expected <= bound


def test_iterated_tikhonov_with_column_scaling_and_its_stopping_rule():
    A, y = blur(20, 12)
    A = A * np.geomspace(1e-3, 1e3, 12)
    B, iterates = A.T @ A + 0.3 * np.diag(np.sum(A**2, axis=0)), [np.zeros(12)]
    for _ in range(8):
        iterates.append(iterates[-1] + np.linalg.solve(B, A.T @ (y - A @ iterates[-1])))
    residuals = [np.linalg.norm(y - A @ x) for x in iterates]
    norms = [np.linalg.norm(x) for x in iterates]
    too_long = (
        next(k for k in range(2, 9) if norms[k] > 1e-9 + norms[1]) if max(norms) > norms[1] else 9
    )
    cases = [(1e-9, 1e9, 8), (residuals[3] * 1.001, 1e9, 3), (1e-9, norms[1] + 1e-9, too_long - 1)]
    for residual_norm, max_norm, steps in cases:
        method = ij.IteratedTikhonov(
            steps=8, scale_columns=True, residual_norm=residual_norm, max_norm=max_norm
        )
        fit = regularize(A, y, strength=0.3, method=method)
        assert fit.method.steps == steps
        np.testing.assert_allclose(fit.x, iterates[steps], rtol=1e-7)
