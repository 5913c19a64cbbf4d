"""Budgets for the size of the compiled programs, so that the wait at a first call cannot creep up.

Each is about a tenth above today's count. To raise one, say in the commit what the equations buy.
"""

import jax
import jax.numpy as jnp
import numpy as np

import invjax as ij
from invjax._core.compiling import jit
from tests import equations


def assert_within(counts, budget):
    assert 0 < sum(counts.values()) <= budget, counts


def test_the_count_is_of_what_is_compiled():
    @jit
    def program(x):
        jax.lax.cos(x)
        return jax.lax.while_loop(lambda v: jax.lax.gt(v, v), jax.lax.sin, jax.lax.exp(x))

    one, two = jnp.float32(1), jnp.float32(2)
    assert equations.under_jit(program.__wrapped__, one) == 4
    assert equations.in_first_call(lambda: (program(one), program(two))) == {"program": 4}
    assert equations.in_first_call(lambda: (program(one), program(np.ones(())))) == {"program": 8}


def test_a_curve_fit_with_its_errors(rng):
    t = np.linspace(0, 1, 60, dtype=np.float32)
    y = np.float32(rng.normal(2 * np.exp(-3 * t), 0.05))
    fit = ij.Estimator.least_squares(lambda p, y, t: p[0] * jnp.exp(-p[1] * t) - y, [1.0, 1.0])
    assert_within(equations.in_first_call(lambda: fit.uncertainty(y, args=t).std()), 3200)
