import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import invjax as ij
from tests.estimation import ridge
from tests.estimation.ridge import ARGS, A, Y


@pytest.mark.parametrize("method", ["newton", "newton-cg"])
def test_a_batch_has_the_closed_form_derivatives_of_its_good_items(method):
    """Forward, reverse and second order, beside an item that is NaN and one that is zero."""
    estimator = ridge.estimator(method=method)

    def solved(p):
        batch = jnp.stack([p[1:], jnp.nan * Y, 0 * Y])
        solution = jax.vmap(lambda y: estimator(y, (A, p[0])))(batch)
        return 1e-13 * jnp.sum(solution.x**3), solution.status

    def exact(p):
        return 1e-13 * jnp.sum((ridge.gain(A, p[0]) @ p[1:]) ** 3)

    def gradient(p):
        slope, status = jax.grad(solved, has_aux=True)(p)
        return slope, (slope, status)

    p = jnp.append(0.5, Y)
    second = jax.jacrev if method == "newton" else jax.jacfwd
    with jax.checking_leaks():
        hessian, (slope, status) = jax.jit(second(gradient, has_aux=True))(p)
    assert list(status) == [ij.Status.SUCCESS, ij.Status.NON_FINITE_INPUT, ij.Status.SUCCESS]
    assert_allclose(slope, jax.jit(jax.grad(exact))(p), rtol=1e-8)
    assert_allclose(hessian, jax.jit(jax.hessian(exact))(p), rtol=1e-7)


def test_derivatives_in_a_bound_a_closure_and_the_start():
    def solved(bound, matrix, start):
        def residual(x, y, _):
            return matrix @ x - y

        return ij.Estimator.least_squares(residual, start, lower=jnp.array([bound, -9.0]))(Y).x

    def exact(bound, matrix, start):
        rest = Y - bound * matrix[:, 0]
        return jnp.array([bound, matrix[:, 1] @ rest / jnp.sum(matrix[:, 1] ** 2)])

    found, expected = (
        jax.jit(jax.jacfwd(f, (0, 1, 2)))(1.5, A, np.zeros(2)) for f in (solved, exact)
    )
    for ours, closed_form in zip(found, expected, strict=True):
        assert_allclose(ours, closed_form, atol=1e-9)


def test_the_gradient_in_a_matrix_with_tied_singular_values():
    y, matrix = Y, np.eye(6, 2)
    found = jax.grad(lambda m: ridge.estimator()(y, (m, 0.5)).x.sum())(matrix)
    assert_allclose(
        found, jax.jit(jax.grad(lambda m: jnp.sum(ridge.gain(m) @ y)))(matrix), atol=1e-12
    )


def test_error_bars_are_differentiable_beside_a_bad_item():
    def solved(strength, level):
        def std(y):
            return ridge.estimator().uncertainty(y, ij.noise.Gaussian(level), (A, strength)).std()

        return jnp.nansum(jax.vmap(std)(jnp.stack([Y, np.nan * Y])))

    def exact(strength, level):
        return level * jnp.sum(jnp.linalg.norm(ridge.gain(A, strength), axis=1))

    found, expected = (jax.jit(jax.grad(f, (0, 1)))(0.5, 0.3) for f in (solved, exact))
    assert_allclose(found, expected)


def test_sampling_refuses_to_be_differentiated():
    def spread(y):
        return ridge.estimator().uncertainty(y, ij.noise.Gaussian(0.3), ARGS).sample().std()

    with pytest.raises(RuntimeError, match=r"Uncertainty\.sample"):
        jax.eval_shape(jax.grad(spread), Y)


def learned_objective(x, y, network):
    return jnp.sum((x - y) ** 2) + jnp.sum(network(x) ** 2)


class Denoiser(eqx.Module):
    network: eqx.nn.MLP
    estimator: ij.Estimator

    def __init__(self, seed):
        self.network = eqx.nn.MLP(2, 2, 4, 1, jax.nn.softplus, key=jax.random.key(seed))
        self.estimator = ij.Estimator(learned_objective, jnp.zeros(2), lower=0.0)

    def __call__(self, y):
        return self.estimator(y, self.network).x


def test_a_layer_trains_and_is_saved(rng, tmp_path):
    noisy, optimiser = 1 + 0.3 * rng.normal(size=(8, 2)), optax.adam(0.05)

    @eqx.filter_jit
    def train(model, state):
        loss, slope = eqx.filter_value_and_grad(lambda m: jnp.mean((jax.vmap(m)(noisy) - 1) ** 2))(
            model
        )
        with jax.numpy_dtype_promotion("standard"):
            updates, state = optimiser.update(slope, state)
        return eqx.apply_updates(model, updates), state, loss

    model = Denoiser(0)
    state, losses = optimiser.init(eqx.filter(model, eqx.is_inexact_array)), []
    for _ in range(100):
        model, state, loss = train(model, state)
        losses.append(loss)
    assert losses[-1] < losses[0] / 2
    assert model.estimator.lower == 0 and not model.estimator.x0.any()

    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", Denoiser(1))
    assert train(loaded, state)[2] == train(model, state)[2]
