import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import invjax as ij
from invjax import tomography as tomo


def test_line_integrals_scatter_as_their_weights_say(rng):
    truth, blank = np.linspace(0, 2, 5), np.linspace(4000, 6000, 5)
    counts = rng.poisson(blank * np.exp(-truth) + 500, (4000, 5)) + 100
    y, weights = tomo.line_integrals(counts, blank + 100, dark=100, background=500)
    assert_allclose(y.mean(axis=0), truth, atol=4e-3)
    assert_allclose(y.var(axis=0) * weights.mean(axis=0), 1, rtol=0.08)


def test_a_bin_without_signal_has_no_weight_and_no_derivative():
    counts, flat = np.float32([50.5, 5, 30]), np.float32([105, 105, 5])
    y, weights = tomo.line_integrals(counts, flat, dark=5)
    assert y.dtype == np.float32 and not np.any(y[1:]) and not np.any(weights[1:])
    slope = jax.grad(lambda counts: tomo.line_integrals(counts, flat, dark=5)[0].sum())(counts)
    assert_allclose(slope, [-1 / 45.5, 0, 0], rtol=1e-6)


def test_doubtful_transmission_counts():
    with pytest.warns(ij.ModelWarning, match="50% of the bins have under 10"):
        tomo.line_integrals([3, 40], 50)
    with pytest.warns(ij.ModelWarning, match="far above the flat field"):
        tomo.line_integrals([300, 40], 50)
    with pytest.raises(ValueError, match="swapped"):
        tomo.line_integrals([30, 40], 5, dark=50)
    with pytest.raises(ValueError, match=r"flat has shape \(3,\)"):
        tomo.line_integrals([30, 40], [50, 50, 50])


def test_randoms_keep_their_level_beside_gaps_and_in_each_slice(rng):
    efficiency = (np.indices((60, 64)).sum(axis=0) % 4 > 0) * rng.uniform(0.5, 1.5, (60, 64))
    mean = np.array([0, 0.5, 30])[:, None, None] * efficiency[None]
    found = tomo.randoms(rng.poisson(mean), efficiency=efficiency)
    assert np.array_equal(found == 0, mean == 0)
    for slice_found, slice_mean in zip(found[1:], mean[1:], strict=True):
        assert np.linalg.norm(slice_found - slice_mean) < 0.08 * np.linalg.norm(slice_mean)
    with pytest.raises(ValueError, match="delayed"):
        tomo.randoms(-mean)
