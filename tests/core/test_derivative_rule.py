"""Second derivatives of solutions inside a scan, where JAX drops an ordinary custom rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij
from invjax._numerics.linear import dense
from tests.oracles import central_difference, close

PROBLEM = ij.problems.phillips(12)
ESTIMATOR = ij.Estimator(lambda x, y, _: jnp.sum(jnp.exp(x) - y * x) + x @ x, np.zeros(2))
SOLVES = {
    "Estimator": lambda y: ESTIMATOR(y[5:7]).x.sum(),
    "regularize": lambda y: ij.regularize(PROBLEM.A, y, order=0).x[4],
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.thorough
def test_a_second_derivative_through_a_chunked_batch(name):
    data = jnp.stack([PROBLEM.noisy(level) for level in (0.03, 0.04, 0.05)])

    def loss(shift):
        return jnp.sum(
            ij.devices.batch_map(SOLVES[name], data + shift * jnp.cos(data), chunk=2) ** 2
        )

    both = jax.jit(lambda shift: jax.jvp(jax.grad(loss), (shift,), (1.0,)))
    close(both(0.0)[1], central_difference(lambda shift: both(shift)[0], 0.0, 1.0, 1e-4), 1e-5)


def test_a_batch_of_cholesky_factors_is_a_loop_with_the_right_derivatives(rng):
    roots = rng.normal(size=(3, 8, 20))

    def second_order(cholesky):
        def loss(roots):
            return jnp.sum(jnp.sin(jax.vmap(lambda root: cholesky(root @ root.T))(roots)))

        return jax.jit(lambda roots: jax.jvp(jax.grad(loss), (roots,), (jnp.cos(roots),)))

    close(second_order(dense.cholesky)(roots), second_order(jnp.linalg.cholesky)(roots), 1e-10)
    program = second_order(dense.cholesky).lower(roots).as_text().splitlines()
    calls = [line for line in program if "potrf" in line]
    assert calls
    assert not any("3x8x8" in call for call in calls)
