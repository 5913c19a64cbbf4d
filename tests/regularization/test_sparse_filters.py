"""Neumaier's methods for sparse and badly scaled problems, against dense algebra."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import invjax as ij
from tests.oracles import close
from tests.regularization.support import differences

N = 80
RNG = np.random.default_rng(0)
BLUR = scipy.sparse.diags_array([1.0, 4, 6, 4, 1], offsets=range(-2, 3), shape=(N, N)).tocsr()
Y = BLUR @ np.sin(np.linspace(0, 9, N)) + 0.5 * RNG.standard_normal(N)
UNITS = 10 ** RNG.uniform(-3, 3, N)


def inverse_after(A, K, steps):
    """The C of x = C A'y."""
    inverse, C = np.linalg.inv(A.T @ A + K), 0 * K
    for _ in range(steps):
        C += inverse - inverse @ A.T @ A @ C
    return C


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The residuals are serially")  # The stop is an early one.
def test_iterated_tikhonov_by_a_sparse_factor_with_its_stop_and_its_band():
    sparse = BLUR @ scipy.sparse.diags_array(UNITS)
    A = sparse.toarray()
    K = 2 * np.diag(np.sum(A**2, axis=0))
    for steps in (3, 4):
        C = inverse_after(A, K, steps)
        residual_norm = 1.001 * np.linalg.norm(Y - A @ C @ A.T @ Y)
        method = ij.IteratedTikhonov(steps=9, scale_columns=True, residual_norm=residual_norm)
        fit = ij.regularize(sparse, Y, strength=2.0, method=method, engine="sparse")
        assert fit.success and fit.method.steps == steps
        close(fit.x * UNITS, C @ A.T @ Y * UNITS, 1e-10)
        close(fit.dof, np.trace(A @ C @ A.T), 1e-10)
        for kind, covariance in ("posterior", C), ("frequentist", C @ A.T @ A @ C):
            # Each ratio has a standard error of 2 %, and their mean of under 1 %.
            ratio = fit.std(kind, noise_std=1.0, probes=1000) / np.sqrt(np.diag(covariance))
            assert abs(ratio - 1).max() < 0.1 and abs(ratio.mean() - 1) < 0.015


@pytest.mark.thorough
def test_a_rule_chooses_the_strength_of_sparse_iterated_tikhonov():
    A, J = BLUR.toarray(), differences(N)

    def gcv(u):
        left = np.eye(N) - A @ inverse_after(A, np.exp(u) * J.T @ J, 3) @ A.T
        return np.sum((left @ Y) ** 2) / np.trace(left) ** 2

    best = scipy.optimize.minimize_scalar(gcv, bounds=(3, 12)).x
    options = {"penalty": ij.operators.difference(N), "method": ij.IteratedTikhonov(steps=3)}
    fit = ij.regularize(BLUR, Y, strength=ij.GCV(), engine="sparse", **options)
    assert fit.success and abs(np.log(fit.strength) - best) < 1e-3
    with pytest.raises(ValueError, match="cannot give exact traces"):
        ij.regularize(BLUR, Y, strength=ij.GCV(probes="exact"), engine="sparse", **options)


@pytest.mark.thorough
def test_the_gradient_of_sparse_iterated_tikhonov_in_its_strength():
    A, method = BLUR.toarray(), ij.IteratedTikhonov(steps=3)

    def ours(t):
        return ij.regularize(BLUR, Y, strength=t, method=method, engine="sparse").x @ Y

    def dense(t):
        return Y @ inverse_after(A, t * np.eye(N), 3) @ A.T @ Y

    close(jax.grad(ours)(50.0), (dense(50.001) - dense(49.999)) / 0.002, 1e-7)


@pytest.mark.thorough
def test_the_sparse_engine_evaluates_the_merit_one_zero():
    A, J = BLUR.toarray(), differences(N, 2)

    def merit(u):
        P = A @ np.linalg.solve(A.T @ A + np.exp(u) * J.T @ J, A.T)
        return np.log(Y @ P @ (Y - P @ Y)) - 2 * np.log(np.trace(P) - 2) - u

    options = {"penalty": ij.operators.difference(N, order=2), "engine": "sparse"}
    fit = ij.regularize(BLUR, Y, strength=ij.Merit(r=1, s=0), **options)
    best = scipy.optimize.minimize_scalar(merit, bounds=(0, 12)).x
    assert fit.success and abs(np.log(fit.strength) - best) < 1e-3
    close(fit.curve([10.0, 1000.0]).criterion, np.array([merit(u) for u in np.log([10, 1000])]))
    with pytest.raises(ValueError, match="needs a spectrum"):
        ij.regularize(BLUR, Y, strength=ij.Merit(r=1, s=1), **options)


def test_the_truncated_svd_of_scaled_columns():
    A = BLUR.toarray() * UNITS
    lengths = np.linalg.norm(A, axis=0)
    U, s, Vt = np.linalg.svd(A / lengths)
    kept = s**2 >= 0.5
    fit = ij.regularize(A, Y, strength=0.5, method=ij.TruncatedSVD(scale_columns=True))
    close(fit.x * lengths, Vt[kept].T @ (U.T @ Y / s)[kept], 1e-10)
    assert np.isclose(fit.dof, kept.sum())
    with pytest.raises(ValueError, match="only one of"):
        ij.regularize(A, Y, penalty=differences(N), method=ij.Clipped(scale_columns=True))
