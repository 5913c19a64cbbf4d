import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import invjax as ij


def test_poisson_samples_have_the_right_moments_at_any_mean():
    mean, draws = np.array([0.3, 30, 9e3, 1e5, 1e9]), 40_000
    counts = np.asarray(jax.jit(ij.noise.Poisson().sample)(np.tile([*mean, 0], (draws, 1))))
    assert np.array_equal(counts, np.round(counts)) and not counts[:, -1].any()
    z = (counts[:, :-1] - mean) / np.sqrt(mean)
    assert_allclose(z.mean(axis=0), 0, atol=4 / draws**0.5)
    assert_allclose(z.var(axis=0), 1, atol=0.04)
    assert_allclose(scipy.stats.skew(z), mean**-0.5, atol=0.1)


def test_gaussian_samples_of_a_pytree():
    mean = {"a": np.array([1.0, 2.0], "f"), "b": 3.0}
    covariance = np.array([[1, 0.5, 0], [0.5, 2, -1], [0, -1, 3]])
    for noise, expected in [
        (ij.noise.Gaussian(covariance=covariance), covariance),
        (ij.noise.Gaussian(std={"a": [1, 0], "b": 2}), np.diag([1, 0, 4])),
    ]:
        sample = noise.sample(mean, draws=40_000)
        assert sample["b"].dtype == np.float32
        flat = np.column_stack([sample["a"], sample["b"]])
        assert_allclose(flat.mean(axis=0), [1, 2, 3], atol=0.04)
        assert_allclose(np.cov(flat.T), expected, atol=0.1)


def test_a_bad_level_under_jit_gives_nan():
    assert np.isnan(jax.jit(lambda std: ij.noise.Gaussian(std).sample(1.0))(-1.0))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "exactly one"),
        ({"std": 1, "covariance": np.eye(2)}, TypeError, "exactly one"),
        ({"std": [1, -1]}, ValueError, r"std\[1\] is -1"),
        ({"std": np.ones(3)}, ValueError, "std must be one number or be shaped like y"),
        ({"covariance": np.ones(2)}, ValueError, "square"),
        ({"covariance": np.eye(3)}, ValueError, "y has 2 entries"),
        ({"covariance": [[1, 1], [0, 1]]}, ValueError, "symmetric"),
        ({"covariance": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
    ],
)
def test_bad_gaussian_noise_is_named(options, error, message):
    with pytest.raises(error, match=message):
        ij.noise.Gaussian(**options).sample(np.zeros(2))


def test_a_negative_poisson_mean_is_named():
    with pytest.raises(ValueError, match=r"Poisson mean y\[1\] is -2"):
        ij.noise.Poisson().sample([1, -2])


@pytest.mark.parametrize("correlated", [False, True])
def test_the_covariances_of_a_sum_add(correlated):
    mean, read = np.array([-1.0, 3.0, 50.0]), 4 * np.eye(3) + correlated
    noise = ij.noise.Poisson() + (
        ij.noise.Gaussian(covariance=read) if correlated else ij.noise.Gaussian(2.0)
    )
    expected = np.diag([0.0, 3.0, 50.0]) + read
    root = jax.vmap(noise.root(mean), out_axes=1)(np.eye(3))
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-12)
    samples = np.asarray(noise.sample(mean, draws=40_000))
    np.testing.assert_allclose(samples.mean(axis=0), mean, atol=0.12)
    np.testing.assert_allclose(np.cov(samples.T), expected, rtol=0.03, atol=0.3)
