import jax
import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose

from invjax._numerics.serial import HIGH_SCORE, lag_one_score

scores = jax.jit(jax.vmap(lambda *inputs: lag_one_score(*inputs)[0], (0, None, None)))


def white_fits(rng, used, draws):
    """The residuals of a parabola fitted to white noise, and the basis of the fit."""
    basis = scipy.linalg.orth(used[:, None] * np.vander(np.linspace(0, 1, len(used)), 3))
    noise = used * rng.normal(size=(draws, len(used)))
    return noise - noise @ basis @ basis.T, basis


def test_the_score_is_durbin_and_watsons_ratio_standardized_by_its_exact_moments(rng):
    used = np.arange(20) % 9 != 4
    residuals, basis = white_fits(rng, used, 20_000)
    N = np.outer(used, used) * (np.eye(20, k=1) + np.eye(20, k=-1))
    rest = scipy.linalg.null_space(np.column_stack([basis, np.eye(20)[:, ~used]]).T)
    values = np.linalg.eigvalsh(rest.T @ N @ rest)
    ratios = np.sum(residuals @ N * residuals, axis=1) / np.sum(residuals**2, axis=1)
    expected = (ratios - values.mean()) / np.sqrt(2 * values.var() / (len(values) + 2))
    found = scores(np.where(used, residuals, np.nan), used, basis)
    assert_allclose(found, expected, atol=1e-10)
    assert 0.003 < np.mean(np.asarray(found) > HIGH_SCORE) < 0.012
