"""Bounds with a quadratic penalty, against SciPy's exact solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import invjax as ij
from tests.regularization import laboratory

N = 24
GRID = np.linspace(0, 1, N)
A = np.exp(-np.logspace(-2.5, 1.5, 50)[:, None] / np.logspace(-2, 1, N)[None])
D = np.diff(np.eye(N), 2, axis=0)
TRUTH = np.exp(-((GRID - 0.3) ** 2) / 0.01) + 0.6 * np.exp(-((GRID - 0.7) ** 2) / 0.006)
Y = A @ TRUTH + 0.01 * np.random.default_rng(0).normal(size=50)
pytestmark = pytest.mark.filterwarnings("ignore::invjax.ModelWarning")


def exact(y, strength, lower=0.0, upper=np.inf):
    rows, side = np.vstack([A, strength**0.5 * D]), np.r_[y, np.zeros(N - 2)]
    return scipy.optimize.lsq_linear(rows, side, (lower, upper), "bvls", tol=1e-14, max_iter=999).x


def fitted(y=Y, lower=0.0, upper=np.inf, **options):
    return ij.regularize(A, y, penalty=D, lower=lower, upper=upper, **options)


@given(st.integers(0, 2**31), st.floats(-9, 3))
def test_any_box_gives_the_exact_solution(seed, exponent):
    rng = np.random.default_rng(seed)
    lower = np.where(rng.random(N) < 0.2, -np.inf, rng.uniform(-0.1, 0.2, N))
    upper = np.where(rng.random(N) < 0.2, np.inf, rng.uniform(0.3, 1, N))
    fit = fitted(lower=lower, upper=upper, strength=10**exponent)
    expected = exact(Y, 10**exponent, lower, upper)
    assert_allclose(fit.x, expected, atol=1e-7)
    assert np.all((fit.x >= lower) & (fit.x <= upper))


def test_a_fit_holds_no_copy_of_the_matrix():
    fit = fitted(strength=0.01)
    held = [leaf for leaf in jax.tree.leaves(fit) if np.array_equal(leaf, A)]
    assert len({leaf.unsafe_buffer_pointer() for leaf in held}) == 1


def test_with_no_penalty_it_is_nnls():
    assert_allclose(fitted(strength=0.0).x, scipy.optimize.nnls(A, Y)[0], atol=1e-7)


def test_gcv_takes_the_bounded_residual_and_the_unbounded_dof():
    def dof(t):
        return np.trace(A @ np.linalg.solve(A.T @ A + t * D.T @ D, A.T))

    def gcv(t):
        return np.log(50 * np.sum((Y - A @ exact(Y, t)) ** 2) / (50 - dof(t)) ** 2)

    fit = fitted()
    assert (type(fit.rule), fit.engine) == (ij.GCV, "active-set")
    assert_allclose(fit.dof, dof(float(fit.strength)))
    assert gcv(float(fit.strength)) <= min(map(gcv, np.logspace(-7, 2, 90))) + 1e-4
    curve = fit.curve()
    assert_allclose(curve.criterion, [gcv(float(t)) for t in curve.strength], atol=1e-7)
    assert_allclose(fit.curve([0.1, 1.0]).criterion, [gcv(0.1), gcv(1.0)], atol=1e-7)
    assert_allclose(fit.noise_std, np.linalg.norm(fit.residual) / (50 - fit.dof) ** 0.5)


@pytest.mark.parametrize(("gain", "unit"), [(1, 1), (1e9, 1e-19), (1e-6, 1e12)])
def test_float32_in_any_units_is_within_a_thousandth(gain, unit):
    low = np.float32
    fit = ij.regularize(low(gain * A), low(unit * Y), penalty=low(D), lower=0.0)
    assert fit.x.dtype == low
    strength = float(fit.strength) / gain**2
    assert_allclose(strength, fitted().strength, rtol=0.1)
    assert_allclose(np.float64(fit.x) * gain / unit, exact(Y, strength), atol=1e-3)


def test_the_deviations_are_the_closed_forms_if_no_bound_holds():
    fit, inverse = fitted(lower=-50.0, strength=0.01), np.linalg.inv(A.T @ A + 0.01 * D.T @ D)
    assert_allclose(fit.std(), fit.noise_std * np.diag(inverse) ** 0.5, rtol=1e-6)
    scatter = fit.noise_std * np.linalg.norm(inverse @ A.T, axis=1)
    assert_allclose(fit.std("frequentist"), scatter, rtol=1e-6)


def test_the_frequentist_deviation_is_the_scatter_and_the_band_honours_the_bound(rng):
    fit = fitted(strength=0.01)
    draws = [exact(A @ TRUTH + 0.01 * rng.normal(size=50), 0.01) for _ in range(300)]
    ratio = fit.std("frequentist", noise_std=0.01) / np.maximum(np.std(draws, axis=0), 1e-9)
    assert 0.85 < np.median(ratio[TRUTH > 0.1]) < 1.15
    low, high = fit.interval()
    assert low.min() == 0
    assert np.mean((low <= TRUTH) & (high >= TRUTH)) > 0.85


def test_without_matrices_the_answers_are_the_same():
    fit, dense = fitted(strength=0.01, probes=200), fitted(strength=0.01)
    assert fit.engine == "proximal"
    assert_allclose(fit.x, dense.x, atol=1e-6)
    assert_allclose(fit.dof, dense.dof, rtol=0.1)
    assert 0.85 < np.median(fit.std(probes=60) / dense.std()) < 1.15


def test_derivatives_match_differences(rng):
    def solution(y, strength, upper):
        return fitted(y, upper=upper, strength=strength).x

    at, moves = (Y, 0.01, 0.8), (rng.normal(size=50), 0.5, 1.0)
    change = jax.jvp(solution, at, moves)[1]
    ends = [[a + h * move for a, move in zip(at, moves, strict=True)] for h in (-1e-7, 1e-7)]
    low, high = (exact(y, strength, upper=upper) for y, strength, upper in ends)
    assert_allclose(change, (high - low) / 2e-7, atol=1e-4)


def test_a_batch_keeps_its_items_apart():
    ys = jnp.stack([Y, jnp.zeros(50), jnp.full(50, jnp.nan)])
    fits = jax.jit(jax.vmap(fitted))(ys)
    assert list(fits.status) == [ij.Status.SUCCESS, ij.Status.NO_SIGNAL, ij.Status.NON_FINITE_INPUT]
    assert_allclose(fits.x[0], fitted().x, atol=1e-8)
    assert not fits.x[1].any()


def test_data_without_signal_or_noise_get_finite_numbers_and_their_status(rng):
    noise = rng.normal(size=50)
    noise -= A @ np.linalg.lstsq(A, noise, rcond=1e-9)[0]
    cases = {
        ij.Status.STRENGTH_AT_LOWER_END: A @ np.ones(N),
        ij.Status.STRENGTH_AT_UPPER_END: A @ np.ones(N) + 0.01 * noise,
    }
    for status, y in cases.items():
        with pytest.warns(ij.SolveWarning, match=status.name):
            fit = fitted(y)
        assert_allclose(fit.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"lower": 1.0, "upper": GRID + 0.5}, ValueError, r"crossed.*x\[0\]"),
        ({"lower": np.zeros(3)}, ValueError, "lower has shape"),
        ({"lower": np.nan}, ValueError, "lower must be"),
        ({"lower": 0.0, "strength": ij.LCurve()}, ValueError, "LCurve needs the spectrum.*GCV"),
        ({"lower": 0.0, "order": 2}, ValueError, "order applies only.*Smoothness"),
        ({"lower": 0.0, "penalty": [D, D], "strength": ij.Periodogram()}, ValueError, "one str"),
        ({"x0": GRID}, ValueError, "needs no start"),
        ({"noise": ij.noise.Poisson(), "background": -1.0}, ValueError, "background must be"),
        ({"penalty": ij.penalties.L1}, TypeError, "Call it"),
        ({"penalty": ij.penalties.L1(), "strength": ij.GML()}, ValueError, "only for quadratic"),
    ],
)
def test_a_mistake_is_named(options, error, words):
    with pytest.raises(error, match=words):
        ij.regularize(A, np.abs(Y), **options)


def test_a_deer_trace_gives_deerlabs_distribution(reference_data):
    fit, data = laboratory.deer(reference_data)
    assert np.linalg.norm(fit.x - data["peer_x"]) <= 0.03 * np.linalg.norm(data["peer_x"])


def test_a_battery_gives_the_resistance_and_inductance_of_pydrttools(reference_data):
    with pytest.warns(ij.ModelWarning, match="Autoregressive"):
        fit, data = laboratory.battery(reference_data)
    assert_allclose(fit.x[:2], [data["peer_R"], data["peer_L"]], rtol=0.01)
