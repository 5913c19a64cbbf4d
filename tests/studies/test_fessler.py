import numpy as np
import pytest

import invjax as ij
from invjax.studies.fessler import deviation_map, thorax_objective, thorax_scan


@pytest.mark.slow
def test_the_map_by_hand_equals_that_by_autodiff():
    _, truth, mean, args = thorax_scan(1e6, coarser=8)
    estimator = ij.Estimator(thorax_objective, 0 * truth, lower=0.0)
    u = estimator.uncertainty(mean, ij.noise.Poisson(), args)
    np.testing.assert_allclose(deviation_map(u.x, mean, args), u.std(), rtol=1e-6)
