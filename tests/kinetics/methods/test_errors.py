"""The standard errors of every method, beside the scatter of its estimates."""

import jax
import numpy as np
import pytest

from benchmarks.kinetics_errors import CASES, ratios
from invjax import kinetics as kin
from tests.kinetics.study import BLOOD, DURATION, FIXED, FRAMES, clean, noisy

pytestmark = pytest.mark.slow


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_stated_errors_match_the_scatter(case):
    for weights in DURATION, None:
        found = ratios(case, weights, draws=600)
        assert all(0.8 < ratio < 1.25 for ratio in found.values()), found


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (kin.Logan(1200), {}),
        pytest.param(kin.OneTissue(), {"method": kin.LS()}, marks=pytest.mark.thorough),
    ],
    ids=["Logan", "LS"],
)
def test_an_error_is_the_norm_of_the_derivative_in_the_data(model, options, rng):
    """Frames of weight 0 are bridged, which hands their share of the integral to others."""
    y, weights = noisy(clean(k2=0.05, k3=0.0), rng, 0.1), DURATION.copy()
    weights[[0, 15, 16, 30, 36]] = 0
    step = 1e-5 * np.eye(37)
    curves = np.vstack([y, y + step, y - step])
    found = kin.fit(model, curves, FRAMES, BLOOD, weights=weights, fixed=FIXED, **options)
    slopes = np.subtract(*np.reshape(found.params["VT"][1:], (2, 37))) / 2e-5
    expected = 3 * np.linalg.norm(slopes[weights > 0] / np.sqrt(weights[weights > 0]))
    np.testing.assert_allclose(found.std(noise_std=3)["VT"][0], expected, rtol=1e-5)


def test_the_noise_level_is_the_curves_own_when_each_lacks_other_frames(rng):
    exact = clean(k2=0.05, k3=0.0)
    weights = DURATION * (rng.random((2000, 37)) > 0.15)
    curves = np.where(weights > 0, noisy(exact, rng, 0.05, draws=(2000,)), np.nan)
    found = kin.fit(kin.Logan(600), curves, FRAMES, BLOOD, weights=weights, fixed=FIXED)
    level = 0.05 * exact.mean() * 60**0.5
    np.testing.assert_allclose(np.mean(found.noise_std**2), level**2, rtol=0.05)


@pytest.mark.thorough
def test_a_shared_k2_ref_has_honest_errors(rng):
    reference, binding = kin.Reference(clean(k3=0.0, vB=0.0)), np.array([0.5, 1.5, 3.0])
    exact = clean(K1=0.15, k2=0.1625 / (1 + binding), k3=0.0, vB=0.0)

    def fit(curves):
        found = kin.fit(kin.MRTM(), curves, FRAMES, reference, weights=DURATION, shared=["k2_ref"])
        return found.params, found.std()

    params, std = jax.jit(lambda y: jax.lax.map(fit, y))(noisy(exact, rng, draws=(600,)))
    for name, values in params.items():
        np.testing.assert_allclose(np.median(std[name], 0), np.std(values, 0), rtol=0.12)
