"""Budgets for the size of the compiled programs, so that the wait at a first call cannot creep up.

Each is about a tenth above today's count. To raise one, say in the commit what the equations buy.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij
from invjax import kinetics as kin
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
    assert_within(equations.in_first_call(lambda: fit.uncertainty(y, args=t).std()), 2200)


def blurred_image(rng):
    blur = ij.operators.convolution(np.full((3, 3), 1 / 9, np.float32), (16, 16))
    return blur, np.float32(rng.normal(1, 0.1, (16, 16)))


def ridge(x, y, blur):
    return jnp.sum((blur @ x - y) ** 2) + 0.1 * jnp.sum(x**2)


def edge_preserving(x, y, blur):
    return jnp.sum((blur @ x - y) ** 2) + jnp.sum(jnp.log(1 + jnp.diff(x) ** 2)) + jnp.sum(x**2)


def test_an_image_with_its_errors(rng):
    blur, y = blurred_image(rng)
    fit, noise = ij.Estimator(edge_preserving, 0 * y), ij.noise.Gaussian(std=np.float32(0.1))
    assert_within(
        equations.in_first_call(lambda: fit.uncertainty(y, noise, blur).std(probes=4)), 4500
    )


def test_a_layer_with_its_gradient(rng):
    blur, y = blurred_image(rng)

    def loss(batch):
        return jnp.sum(jax.vmap(lambda y: ij.Estimator(ridge, 0 * y)(y, blur).x)(batch) ** 2)

    assert_within({"layer": equations.under_jit(jax.value_and_grad(loss), np.stack([y, y]))}, 3850)


@pytest.mark.filterwarnings("ignore::invjax.ModelWarning")
def test_a_fit_of_two_tissues():
    start = np.arange(30, dtype=np.float32) * 20
    plasma, tissue = (np.exp(-start / slow) - np.exp(-start / 60) for slow in (100, 3000))
    scan = kin.Frames(start, np.full(30, 20, np.float32)), kin.Blood(start, plasma)
    assert_within(
        equations.in_first_call(lambda: kin.fit(kin.TwoTissue(), tissue[None], *scan)), 5300
    )


def test_total_variation_with_its_strength_chosen():
    problem = ij.problems.blur_2d(32)
    A, y = problem.A.astype(np.float32), np.float32(problem.noisy(0.05))
    edges = {"penalty": ij.penalties.TotalVariation(), "lower": 0.0}
    assert_within(equations.in_first_call(lambda: ij.regularize(A, y, **edges).x), 4100)


def test_the_default_of_regularize():
    problem = ij.problems.blur_1d(32)
    A, y = problem.A.astype(np.float32), np.float32(problem.noisy(0.02))
    assert_within(equations.in_first_call(lambda: ij.regularize(A, y).x), 2150)
