"""The error bar of a derived quantity, against dense algebra and Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import invjax as ij
from invjax import tomography as tomo
from tests.regularization.support import blur, differences

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::invjax.ModelWarning")]


@pytest.mark.parametrize("options", [{}, {"engine": "matrix-free"}, {"lower": -0.5}], ids=str)
def test_it_has_the_correlations_between_the_free_unknowns(options):
    (A, y), J, weights = blur(20, 12), differences(12), np.linspace(0, 2, 20)
    fit = ij.regularize(A, y, penalty=J, weights=weights, strength=0.3, **options)
    free = np.asarray(fit.x > options.get("lower", -np.inf))
    assert free.all() == ("lower" not in options)
    B = (weights**0.5)[:, None] * A[:, free]
    gain = np.linalg.solve(B.T @ B + 0.3 * (J.T @ J)[np.ix_(free, free)], B.T)
    value, std = fit.propagate(lambda x: {"sum": x.sum(), "square": x[2] ** 2})
    assert_allclose(value["sum"], fit.x.sum())
    assert_allclose(std["sum"], fit.noise_std * np.linalg.norm(gain.sum(axis=0)), rtol=1e-4)
    assert_allclose(std["square"], fit.noise_std * 2 * fit.x[2] * np.linalg.norm(gain[2]), 1e-4)
    with pytest.raises(TypeError, match="real floating-point"):
        fit.propagate(lambda x: x > 0)


@pytest.mark.thorough
def test_a_region_of_an_emission_image_and_the_air_around_it(rng):
    geometry = tomo.ParallelBeam(np.arange(30) * np.pi / 30, detectors=32)
    A, radius = tomo.projector(geometry, (24, 24)), np.hypot(*(np.indices((24, 24)) - 11.5))
    truth, hot = np.float32(2.0 * (radius < 6) + 2.0 * (radius < 3)), radius < 3
    mean = np.asarray(A @ truth) + 0.3
    options = {"noise": ij.noise.Poisson(), "background": 0.3, "penalty": ij.penalties.Smoothness()}
    fit = ij.regularize(A, np.float32(rng.poisson(mean)), probes=1, **options)
    assert fit.dof < (fit.x > 0).sum()
    errors = [np.linalg.norm(fit.refit(strength=f * fit.strength).x - truth) for f in (1, 0.3, 3)]
    assert errors[0] < 1.1 * min(errors)
    draws = [fit.refit(np.float32(rng.poisson(mean)), strength=fit.strength).x for _ in range(150)]
    scatter = np.std([x[hot].mean() for x in draws])
    assert 0.8 < fit.propagate(lambda x: x[hot].mean())[1] / scatter < 1.2
