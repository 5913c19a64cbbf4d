"""GCV's stop for a step with a denoiser in it, against the truth."""

import jax
import jax.numpy as jnp
import numpy as np

import invjax as ij
from invjax import tomography as tomo


def denoise(x, threshold):
    for axis in (0, 1):
        jump = x - jnp.roll(x, 1, axis)
        removed = jnp.clip(jump, -threshold, threshold)
        x = x - (removed - jnp.roll(removed, -1, axis)) / 4
    return x


def test_the_stop_is_near_the_best_despite_the_denoisers_kinks(rng):
    truth = jnp.asarray(tomo.shepp_logan(40).image((40, 40)))
    A = ij.operators.convolution(
        np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256, (40, 40), boundary="periodic"
    )

    @jax.jit
    def errors(y, threshold):
        def step(A, y, x):
            return denoise(x + A.T @ (y - A @ x), threshold)

        def scored(x, _):
            x = step(A, y, x)
            return x, jnp.linalg.norm(x - truth)

        stopped = ij.iterate(A, y, ij.Stationary(step), stop=ij.GCV(), max_steps=300)
        return jnp.linalg.norm(stopped.x - truth), jax.lax.scan(scored, 0 * truth, length=300)[1]

    for threshold, noise in (0.001, 0.02), (0.001, 0.06), (0.004, 0.06):
        chosen, curve = errors(A @ truth + noise * rng.normal(size=(40, 40)), threshold)
        assert chosen < 1.05 * curve.min() < curve[-1]
