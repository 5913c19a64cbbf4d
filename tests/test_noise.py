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


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_poisson_mean_may_be_negative_by_rounding_only(dtype):
    image = np.zeros((24, 30), dtype)
    image[3, 4], image[12:15, 20:22] = 5e3, 40
    mean = ij.operators.convolution(np.ones((7, 7), dtype) / 49, image.shape) @ image
    noise, below = ij.noise.Poisson(), np.asarray(mean < 0)
    assert below.any()
    for counts in noise.sample(mean), jax.jit(noise.sample)(mean):
        assert np.isfinite(counts).all() and not counts[below].any()
    deviation = noise.root(mean)(np.ones(mean.size, dtype))
    assert_allclose(deviation**2, np.maximum(mean, 0).ravel(), rtol=1e-5)
    assert np.isnan(jax.jit(noise.sample)(mean - 0.01)).all()
    with pytest.raises(ValueError, match="Poisson mean"):
        noise.sample(mean - 0.01)


def test_error_bars_take_a_poisson_mean_that_is_negative_by_rounding():
    mean = np.array([40.0, -1e-15, 60.0])
    estimator = ij.Estimator(lambda x, y, args: (x - y.sum()) ** 2, 1.0)
    assert_allclose(estimator.uncertainty(mean, ij.noise.Poisson()).std(), 10)


CORRELATED = np.array([[1, 0.5, 0], [0.5, 2, -1], [0, -1, 3]])


@pytest.mark.parametrize(
    ("noise", "mean", "covariance"),
    [
        (ij.noise.Gaussian(np.array([1.0, 2, 3])), [1, 2, 3], np.diag([1, 4, 9])),
        (
            ij.noise.Gaussian(covariance=CORRELATED) + ij.noise.Gaussian(1.0),
            [1, 2, 3],
            CORRELATED + np.eye(3),
        ),
        (
            ij.noise.Autoregressive(0.5, std=1.0),
            np.arange(8),
            0.5 ** np.abs(np.arange(8) - np.arange(8)[:, None]),
        ),
        (ij.noise.Poisson(), [0.7, 40, 5e3, 1e8], np.diag([0.7, 40, 5e3, 1e8])),
    ],
)
def test_a_split_gives_independent_copies_with_the_mean_of_the_data(noise, mean, covariance):
    mean, share, draws = np.array(mean, "f"), 0.2, 20_000

    def one(key):
        y = noise.sample(mean, key=key)
        return y, *noise.split(y, jax.random.fold_in(key, 7), share)

    keys = jax.random.split(jax.random.key(0), draws)
    y, kept, held_out = map(np.asarray, jax.jit(jax.vmap(one))(keys))
    assert kept.dtype == np.float32
    assert_allclose((1 - share) * kept + share * held_out, y, rtol=1e-5, atol=1e-5)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    copies = [(kept - mean) * (1 - share) ** 0.5, (held_out - mean) * share**0.5]
    white = np.hstack([copy @ whitener.T for copy in copies])
    assert_allclose(white.mean(axis=0), 0, atol=4.5 / draws**0.5)
    assert_allclose(np.cov(white.T), np.eye(2 * mean.size), atol=0.05)


def test_a_split_of_complex_data_adds_the_noise_to_each_part():
    y = {"echo": np.full(20_000, 1 + 2j), "level": 3.0}
    kept, _ = ij.noise.Gaussian(2.0).split(y, jax.random.key(0), 0.5)
    change = np.asarray(kept["echo"] - y["echo"])
    assert_allclose(np.cov(change.real, change.imag), 4 * np.eye(2), atol=0.15)
    assert np.isrealobj(kept["level"])


def test_what_cannot_be_split_is_named():
    class Own(ij.noise.Noise):
        root = draw = check = lambda *_: None

    key, counts = jax.random.key(0), ij.noise.Poisson()
    with pytest.raises(TypeError, match="Own cannot split"):
        Own().split(np.ones(2), key, 0.1)
    with pytest.raises(TypeError, match="read noise"):
        (counts + ij.noise.Gaussian(1.0)).split(np.ones(2), key, 0.1)
    with pytest.raises(ValueError, match=r"y\[1\] is 2.5.*gain"):
        counts.split([1, 2.5], key, 0.1)
    with pytest.raises(ValueError, match="share"):
        counts.split([1, 2], key, 1.0)
    assert np.isnan(jax.jit(lambda y: counts.split(y, key, 0.1))(np.array([1, 2.5]))).all()
