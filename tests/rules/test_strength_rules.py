import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from tests.oracles import close
from tests.regularization.support import blur, differences, likelihood, quick, regularize

STRENGTHS = np.geomspace(1e-3, 1e3, 13)


@quick
def with_curve(A, y, **options):
    fit = ij.regularize(A, y, **options)
    return fit, fit.curve(STRENGTHS)


@pytest.mark.parametrize("m", [9, 12, 20])
@pytest.mark.parametrize("order", [0, 2])
def test_gml_is_the_likelihood_for_any_shape_and_null_space(m, order):
    (A, y), J = blur(m, 12, noise=0.3), differences(12, order)
    # Missing rows, with one of them in the middle, give every case one shape.
    seen = np.isin(np.arange(21), np.delete(np.arange(m + 1), 4))
    tall, data = np.ones((21, 12)), np.full(21, np.nan)
    tall[seen], data[seen] = A, y
    penalty = np.pad(J, [(0, order), (0, 0)])
    _, curve = with_curve(tall, data, penalty=penalty, weights=seen * 1.0)
    expected = np.array([likelihood(A, y, t * J.T @ J) for t in STRENGTHS])
    assert np.ptp(curve.criterion - expected) < 1e-8


def test_gml_with_a_covariance_and_a_wide_matrix():
    (A, y), J = blur(9, 12, noise=0.3), differences(12)
    V = 0.5 ** np.abs(np.subtract.outer(np.arange(9), np.arange(9)))
    _, curve = with_curve(A, y, penalty=J, covariance=V)
    expected = np.array([likelihood(A, y, t * J.T @ J, V) for t in STRENGTHS])
    assert np.ptp(curve.criterion - expected) < 1e-8


def influence(A, J, t):
    return A @ np.linalg.solve(A.T @ A + t * J.T @ J, A.T)


def merit(A, y, J, t):
    P = influence(A, J, t)
    return np.log(y @ P @ (y - P @ y)) - 2 * np.log(np.trace(P) - 1) - np.log(t)


def robust_gcv(A, y, J, t):
    P, m = influence(A, J, t), len(y)
    gcv = m * np.sum((y - P @ y) ** 2) / (m - np.trace(P)) ** 2
    return np.log(gcv * (0.1 + 0.9 * np.trace(P @ P) / m))


def quasi_optimality(A, y, J, t):
    B = A.T @ A + t * J.T @ J
    change = t * np.linalg.solve(B, J.T @ J @ np.linalg.solve(B, A.T @ y))
    return np.log(np.sum((J @ change) ** 2))


def periodogram(A, y, J, t):
    power = np.cumsum(np.abs(np.fft.rfft(y - influence(A, J, t) @ y)) ** 2)
    return np.sqrt(np.mean((power / power[-1] - np.arange(1, len(power) + 1) / len(power)) ** 2))


@pytest.mark.parametrize(
    ("rule", "formula"),
    [
        (ij.Merit(r=1, s=0), merit),
        (ij.RobustGCV(), robust_gcv),
        (ij.QuasiOptimality(), quasi_optimality),
        (ij.Periodogram(), periodogram),
    ],
)
def test_a_rule_finds_the_minimum_of_its_formula(rule, formula):
    (A, y), J = blur(40, 12, noise=0.3), differences(12)
    fit, curve = with_curve(A, y, penalty=J, strength=rule)
    close(curve.criterion, np.array([formula(A, y, J, t) for t in STRENGTHS]), 1e-7)
    assert fit.success
    u = np.log(float(fit.strength))
    best = scipy.optimize.minimize_scalar(lambda u: formula(A, y, J, np.exp(u)), (u - 0.1, u + 0.1))
    assert abs(best.x - u) < 1e-4
    # Beyond the largest generalized singular value quasi-optimality falls without bound.
    rough = scipy.linalg.eigh(J.T @ J, A.T @ A + J.T @ J, eigvals_only=True)[1]
    assert best.fun <= curve.criterion[1 / rough - 1 > STRENGTHS].min()


@given(st.integers(0, 10_000))
def test_the_search_is_global(seed):
    A, y = blur(40, 30, noise=0.01, seed=seed)
    U, values, _ = np.linalg.svd(A, full_matrices=False)
    fit = regularize(A, y, strength=ij.GCV())
    t = np.append(np.geomspace(1e-18, 1e4, 4000), fit.strength)[:, None]
    left, c = t / (values**2 + t), y @ U
    gcv = (left**2 @ c**2 + np.sum((y - U @ c) ** 2)) / (10 + left.sum(axis=1)) ** 2
    assert gcv[-1] <= gcv.min() * (1 + 1e-3)


@quick
def default_fits(A, data):
    fits = jax.vmap(lambda y: ij.regularize(A, y))(data)
    again = ij.regularize(A, data[0], strength=fits.strength[0], order=fits.order[0])
    return fits, jax.vmap(lambda fit: fit.std())(fits), again.x


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_degenerate_data_and_extreme_scales(dtype, rng):
    A, y = blur(40, 30)
    noise = rng.standard_normal(40)
    top = np.linalg.svd(A)[0][:, :15]
    data = np.stack([y, 0 * y, blur(40, 30, noise=0)[1], noise - top @ (noise @ top), np.nan * y])
    fits, std, again = default_fits(A.astype(dtype), data.astype(dtype))
    names = "SUCCESS NO_SIGNAL STRENGTH_AT_LOWER_END STRENGTH_AT_UPPER_END NON_FINITE_INPUT"
    assert [ij.Status(code).name for code in fits.status.tolist()] == names.split()
    for value in (fits.x, fits.strength, fits.dof, fits.noise_std, std):
        assert value.dtype == dtype
        assert np.isfinite(value[:4]).all()
    assert not fits.x[1].any()
    tolerance = 1e-3 if dtype == np.float32 else 1e-9
    close(again, fits.x[0], tolerance)
    for of_A, of_y in ((1e12, 1e-12), (1e-12, 1e12)):
        scaled = default_fits((of_A * A).astype(dtype), (of_y * data).astype(dtype))[0]
        close(scaled.x[0] * (of_A / of_y), fits.x[0], tolerance)


def test_gml_finds_the_true_order(rng):
    values = 1 / np.arange(1, 201)
    data = np.stack(
        [values ** (p + 1) * rng.standard_normal(200) for p in (1, 2) for _ in range(20)]
    )
    data += 1e-4 * rng.standard_normal(data.shape)
    orders = quick(jax.vmap(lambda y: ij.regularize(jnp.diag(values), y).order))(data)
    assert np.mean(orders == np.repeat([1, 2], 20)) >= 0.9


def test_the_strength_scales_with_the_square_of_the_matrix():
    A, y = blur(40, 30)
    fit, scaled = (regularize(c * A, y, strength=ij.GCV()) for c in (1, 1e6))
    np.testing.assert_allclose(scaled.strength, 1e12 * fit.strength, rtol=1e-8)
    close(1e6 * scaled.x, fit.x, 1e-8)
