import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

from invjax.tomography import objectives


def test_likelihoods_match_scipy(rng):
    A, x, counts = rng.uniform(size=(5, 3)), rng.uniform(size=3), np.arange(5)

    def expected(mean):
        return -np.sum(scipy.stats.poisson.logpmf(counts, mean) + scipy.special.gammaln(counts + 1))

    through = 9 * np.exp(-A @ x)
    assert_allclose(objectives.transmission(x, counts, A, blank=9), expected(through))
    assert_allclose(
        objectives.transmission(x, counts, A, blank=9, background=2), expected(through + 2)
    )
    assert_allclose(objectives.emission(x, counts, A, background=2), expected(A @ x + 2))
    assert_allclose(
        objectives.weighted_least_squares(x, counts, A, weights=counts),
        counts @ (counts - A @ x) ** 2 / 2,
    )


def test_a_zero_count_has_finite_derivatives_and_still_carries_noise():
    both = jax.jit(jax.grad(objectives.poisson, (0, 1)))
    in_mean, in_counts = both(jnp.array([0.0, 2.0]), jnp.zeros(2))
    assert_allclose(in_mean, 1)
    assert_allclose(in_counts, [0, -np.log(2)])


@pytest.mark.parametrize(
    ("neighbours", "potential", "expected"),
    [
        (4, objectives.quadratic, lambda t: t**2 / 2),
        (8, objectives.huber(0.7), lambda t: scipy.special.huber(0.7, t)),
        (8, objectives.hyperbola(0.7), lambda t: scipy.special.pseudo_huber(0.7, t)),
    ],
)
def test_roughness_counts_each_pair_once(rng, neighbours, potential, expected):
    x, total = rng.normal(size=(3, 4)), 0
    for p, q in itertools.combinations(np.ndindex(x.shape), 2):
        distance = np.hypot(*np.subtract(p, q))
        total += expected(x[p] - x[q]) / distance * (distance < (1.1 if neighbours == 4 else 1.5))
    found = jax.jit(lambda x: objectives.roughness(x, neighbours=neighbours, potential=potential))
    assert_allclose(found(x), total)
    assert jax.jit(jax.grad(jax.grad(potential)))(0.0) == 1


def test_bad_arguments_are_named():
    A, x = np.ones((5, 3)), np.ones(3)
    with pytest.raises(ValueError, match=r"counts has shape \(5, 1\)"):
        objectives.emission(x, np.ones((5, 1)), A)
    with pytest.raises(ValueError, match="blank must be finite and at least 0"):
        objectives.transmission(x, np.ones(5), A, blank=-1)
    with pytest.raises(ValueError, match="neighbours"):
        objectives.roughness(A, neighbours=6)
    with pytest.raises(ValueError, match="two axes"):
        objectives.roughness(x)
    with pytest.raises(TypeError, match="corner"):
        objectives.roughness(A, potential=objectives.huber)
