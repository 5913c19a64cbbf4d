"""A large problem whose Hessian is constant takes a shorter way, to answers that are as good."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import invjax as ij
from invjax.estimation.solving._quadratic import is_quadratic

N = 210
D = np.diff(np.eye(N), axis=0)


def smoother(x, y, args):
    gain, strength = args
    return jnp.sum((gain * x - y) ** 2) + strength * jnp.sum(jnp.diff(gain * x) ** 2)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (lambda x, y: jnp.sum(jnp.diff(x) ** 2), True),
        (lambda x, y: jnp.sum(jnp.where(y > 0, jnp.roll(x, 1), 0) * x / jnp.abs(y)), True),
        (lambda x, y: jnp.sum(x**3), False),
        (lambda x, y: jnp.sum(jnp.exp(x)), False),
        (lambda x, y: jnp.sum(jnp.abs(x)), False),
        (lambda x, y: jnp.sum(jax.nn.relu(x)), False),
        (lambda x, y: jnp.sum(jnp.where(x > 0, x, 2 * x)), False),
        (lambda x, y: jnp.sum(jnp.floor(x) * x), False),
    ],
)
def test_only_a_constant_hessian_without_kinks_counts(term, expected):
    estimator = ij.Estimator(lambda x, y, _: jnp.sum((x - y) ** 2) + term(x, y), np.zeros(N))
    assert is_quadratic(estimator._pose(np.ones(N), None, None, "x0", None).problem) == expected


def test_it_is_solved_in_two_steps_and_a_saddle_is_refused(rng):
    y, estimator = rng.normal(size=N), ij.Estimator(smoother, np.zeros(N))
    found = estimator(y, (1.0, 50.0))
    assert found.steps_taken <= 3
    assert_allclose(found.x, np.linalg.solve(np.eye(N) + 50 * D.T @ D, y), atol=1e-10)
    # From constant data the gradient never points along a direction of negative curvature.
    for data in (y, np.ones(N)):
        with pytest.warns(ij.SolveWarning, match="INDEFINITE_HESSIAN"):
            estimator(data, (1.0, -0.3))


def test_a_batch_shares_its_preconditioner_but_not_its_units_or_its_failures(rng):
    y = rng.normal(size=N)
    sizes = np.array([1, np.nan, 1e-15, 1e-15, 3])
    batch, direction = np.float32(sizes[:, None] * y), np.float32(rng.normal(size=N))

    def score(y):
        found = ij.Estimator(smoother, np.zeros(N, np.float32))(y, (1.0, 5.0))
        return found.x @ direction, found

    slopes, found = jax.jit(jax.vmap(jax.grad(score, has_aux=True)))(batch)
    good, inverse = np.isfinite(sizes), np.linalg.inv(np.eye(N) + 5 * D.T @ D)
    assert np.array_equal(found.success, good)
    assert_allclose(np.asarray(found.x)[good] / sizes[good, None], [inverse @ y] * 4, atol=2e-5)
    assert_allclose(slopes, np.outer(good, inverse @ direction), atol=5e-5)
