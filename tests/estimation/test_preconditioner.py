import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import invjax as ij
from invjax.estimation._denoise import denoised_mean


def test_a_stiff_smoother_beside_badly_scaled_unknowns(rng):
    """The Hessian's condition number is 1e12, so an unpreconditioned solve would not finish."""
    y, scales = rng.normal(size=300), 10 ** rng.uniform(-3, 3, 20)

    def objective(x, y, _):
        smoother = jnp.sum((x[0] - y) ** 2) + 1e6 * jnp.sum(jnp.diff(x[0], 2) ** 2)
        return smoother + jnp.sum((scales * x[1] - y[:20]) ** 2)

    x = ij.Estimator(objective, (np.zeros(300), np.zeros(20)), max_steps=80)(y).x
    second = np.diff(np.eye(300), 2, axis=0)
    assert_allclose(x[0], np.linalg.solve(np.eye(300) + 1e6 * second.T @ second, y), atol=1e-7)
    assert_allclose(x[1], y[:20] / scales, rtol=1e-5)


def test_denoising_smooths_a_flat_map_and_leaves_a_rough_one(rng):
    denoise = jax.jit(lambda samples: denoised_mean(samples, (9, 3), caution=1.5)[0])
    noise, rough = rng.normal(size=(32, 20, 20)), 10 * rng.normal(size=(20, 20))
    assert np.std(denoise(noise)) < np.std(noise.mean(axis=0)) / 3
    assert_allclose(denoise(rough + noise), rough + noise.mean(axis=0), atol=0.05)
