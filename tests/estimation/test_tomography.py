import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import invjax as ij
from benchmarks import estimation_problems as problems
from invjax.studies import fessler
from invjax.tomography import objectives


def roughness_matrix(rows, columns):
    i, j = np.divmod(np.arange(rows * columns), columns)
    distance = np.hypot(i[:, None] - i, j[:, None] - j)
    weights = np.where((distance > 0) & (distance < 1.5), 1 / np.maximum(distance, 1), 0)
    return np.diag(weights.sum(axis=1)) - weights


@pytest.mark.parametrize("background", [0.0, 0.05])
def test_the_closed_forms_of_transmission(background):
    _, truth, mean, (A, b, T, beta) = fessler.thorax_scan(16_000, coarser=8, strength=150.0)

    def objective(x, y, r):
        fit = objectives.transmission(x, y, A, blank=T * b, background=T * r) / T
        return fit + beta * objectives.roughness(x, neighbours=8)

    mean = mean + T * background
    u = ij.Estimator(objective, 0 * truth).uncertainty(mean, ij.noise.Poisson(), background)

    matrix, y = A.to_scipy().toarray(), np.ravel(mean)
    e = np.ravel(b) * np.exp(-matrix @ np.ravel(u.x))
    p = e + background
    H = matrix.T * (e * (1 - y * background / (T * p**2))) @ matrix + beta * roughness_matrix(8, 16)
    gain = np.linalg.solve(H, -matrix.T * (e / p) / T)
    covariance = gain * y @ gain.T
    assert_allclose(u.covariance(), covariance, atol=1e-10 * covariance.max())
    if background == 0:
        bias = np.linalg.solve(H, matrix.T @ (p * np.diag(matrix @ covariance @ matrix.T))) / 2
        assert_allclose(u.bias().ravel(), bias, atol=1e-10 * bias.max())


@pytest.fixture(scope="module")
def thorax():
    estimator = ij.Estimator(fessler.thorax_objective, jnp.zeros((16, 32)), lower=0.0, rtol=1e-6)

    def uncertainty(counts):
        _, _, mean, args = fessler.thorax_scan(counts, coarser=4, strength=150.0)
        return estimator.uncertainty(mean, ij.noise.Poisson(), args)

    return uncertainty


@pytest.mark.thorough
@pytest.mark.parametrize("counts", [15_625, 1_000_000])
def test_the_centre_pixel_is_within_a_percent_of_monte_carlo(thorax, counts):
    u = thorax(counts)
    check, predicted = u.monte_carlo(draws=96), u.std()[8, 16]
    assert abs(check.ratio[8, 16] - 1) < 0.01 and check.ratio_error[8, 16] < 0.01
    # A wrong level of noise would cancel out of the ratio.
    assert_allclose(check.linear_std[8, 16], predicted, rtol=3 / np.sqrt(2 * 95))


def test_probed_maps_know_their_error_and_smoothing_reduces_it(thorax):
    u = thorax(250_000)
    exact, misses = u.std(), {}
    for smooth in (False, True):
        std, error = u.std(probes=32, smooth=smooth, with_error=True)
        assert np.array_equal(np.isnan(std), u.x == 0)
        misses[smooth] = np.sqrt(np.nanmean((std / exact - 1) ** 2))
        assert_allclose(misses[smooth], np.sqrt(np.nanmean((error / exact) ** 2)), rtol=0.35)
    assert_allclose(misses[False], 1 / np.sqrt(2 * 32), rtol=0.2)
    assert misses[True] < 0.75 * misses[False]


@pytest.mark.thorough
def test_two_halves_of_a_measured_scan_differ_as_predicted(reference_data):
    difference, u = problems.split_scan(reference_data)
    std = u.std(probes=32)
    body = u.flags(std) == ij.BoundFlag.INTERIOR
    assert body.sum() > 2000
    assert 0.9 < np.std((difference / std)[body]) < 1.15
