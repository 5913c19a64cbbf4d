"""Units, origins and extreme strengths: the right answer, or a status that is not SUCCESS."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from tests.oracles import close
from tests.regularization.support import differences, quick, tikhonov

pytestmark = pytest.mark.filterwarnings(
    "ignore::invjax.SolveWarning", "ignore::invjax.ModelWarning"
)

GRID = np.linspace(0, 1, 40)
BLUR, J = np.maximum(1 - 13 * np.abs(GRID[:, None] - GRID[None]), 0), differences(40, 2)
thorough = pytest.mark.thorough


@pytest.mark.parametrize(
    ("engine", "dtype"),
    [
        ("spectral", np.float32),
        ("matrix-free", np.float64),
        pytest.param("sparse", np.float32, marks=thorough),
        pytest.param("matrix-free", np.float32, marks=thorough),
        pytest.param("spectral", np.float64, marks=thorough),
        pytest.param("sparse", np.float64, marks=thorough),
    ],
)
@given(st.integers(0, 10_000), st.floats(0, 1), st.booleans())
def test_units_and_origins_do_not_matter(engine, dtype, seed, share_of_digits, own_units):
    rng = np.random.default_rng(seed)
    y = BLUR @ np.sin(7 * GRID) + 0.1 * rng.standard_normal(40)

    def fit(y, units):
        A, penalty = (scipy.sparse.csr_array((M * units[None]).astype(dtype)) for M in (BLUR, J))
        return ij.regularize(A, y.astype(dtype), penalty=penalty, engine=engine)

    units = 10 ** rng.uniform(-6, 6, 40) if own_units else np.ones(40)
    scale, origin = 10 ** rng.uniform(-12, 12), float(np.finfo(dtype).eps) ** -share_of_digits
    plain, moved = fit(y, np.ones(40)), fit(scale * (y + origin * BLUR.sum(axis=1)), units)
    assert plain.success
    assert moved.success or share_of_digits > 0.3
    if moved.success:
        deviation = tikhonov(BLUR, y, float(plain.strength) * J.T @ J)[3]
        x = np.asarray(moved.x, float) * units / scale - origin
        assert (np.abs(x - np.asarray(plain.x)) < 0.3 * deviation).all()
    else:
        assert "float64" in moved.status.message or moved.status == ij.Status.MAX_STEPS


def smoothed_by_qr(y, order, strength):
    """x and the diagonal of B^-1, from the stacked least-squares problem."""
    stacked = np.vstack([strength**0.5 * differences(len(y), order), np.eye(len(y))])
    root = scipy.linalg.solve_triangular(np.linalg.qr(stacked, mode="r"), np.eye(len(y)))
    return root @ (y @ root), np.sum(root**2, axis=1)


def test_a_strength_beyond_the_normal_equations_is_solved_or_refused(rng):
    n = 700
    y = np.sin(np.linspace(0, 6, n)) + 0.3 * rng.standard_normal(n)

    def smooth(strength):
        penalty = ij.operators.difference(n, order=4)
        return ij.regularize(ij.operators.identity(n), y, penalty=penalty, strength=strength)

    for strength in (1e14, 1e17):
        fit, (x, variances) = smooth(strength), smoothed_by_qr(y, 4, strength)
        assert fit.success
        close(fit.x, x, 1e-5)
        close(fit.dof, variances.sum(), 1e-5)
        close(fit.std(noise_std=1.0) ** 2, variances, 1e-5)
    assert smooth(1e35).status == ij.Status.OUT_OF_DIGITS


@thorough
def test_float32_smooths_a_long_signal_with_gaps_under_jit(rng):
    n = 3000
    y = np.sin(np.linspace(0, 6, n)) + 0.3 * rng.standard_normal(n)
    weights = 1.0 * (rng.random(n) > 0.2)

    @quick
    def smooth(y, weights):
        def middle(y):
            penalty = ij.operators.difference(n, order=2)
            fit = ij.regularize(ij.operators.identity(n), y, penalty=penalty, weights=weights)
            return fit.x[n // 2], fit

        slope, fit = jax.grad(middle, has_aux=True)(y)
        return fit, fit.std(), fit.std("frequentist"), slope

    exact, *expected = smooth(y, weights)
    fit, *found = smooth(y.astype(np.float32), weights.astype(np.float32))
    assert exact.success and fit.success
    assert fit.strength > 1 / np.finfo(np.float32).eps
    np.testing.assert_allclose(fit.strength, exact.strength, rtol=0.1)
    close(fit.x, exact.x, 2e-3)
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 0.03)


def test_a_derivative_whose_solve_fails_is_not_a_number():
    @quick
    def slopes(y):
        def solve(y):
            fit = ij.regularize(BLUR, y, penalty=J, strength=1e-3, max_steps=3)
            return fit.x[3], fit.status

        return *jax.jvp(solve, (y,), (y,), has_aux=True), jax.grad(solve, has_aux=True)(y)[0]

    value, forward, status, reverse = slopes(np.sin(50 * GRID**2))
    assert status == ij.Status.MAX_STEPS
    assert np.isfinite(value)
    assert np.isnan(forward)
    assert np.isnan(reverse).any()
