"""An operator from a forward and an adjoint function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij
from tests.oracles import close

M = np.random.default_rng(2).normal(size=(9, 4))
Y = M @ np.arange(4.0) + np.cos(np.arange(9.0))


def on_host(matrix):
    """A product that JAX cannot differentiate."""
    result = jax.ShapeDtypeStruct(matrix.shape[:1], matrix.dtype)
    return lambda x: jax.pure_callback(matrix.dot, result, x, vmap_method="sequential")


def test_two_host_functions_serve_the_verbs_and_every_derivative():
    A = ij.operators.from_function(on_host(M), 4, adjoint=on_host(M.T))
    close(A.to_dense(), M)
    close(jax.jacrev(lambda y: A.T @ y)(Y), M.T)
    close(jax.hessian(lambda x: jnp.sum((A @ x) ** 2))(np.ones(4)), 2 * M.T @ M)
    ours, dense = (ij.iterate(B, Y, ij.CGLS(), stop=ij.GCV()) for B in (A, M))
    close((ours.x, ours.history.dof), (dense.x, dense.history.dof), 1e-8)
    ridge = np.linalg.solve(M.T @ M + 2 * np.eye(4), M.T)
    close(jax.jacrev(lambda y: ij.regularize(A, y, strength=2.0).x)(Y), ridge, 1e-8)


def test_derivatives_and_batches_reach_what_the_functions_close_over():
    def loss(matrix, x, paired):
        adjoint = (lambda y: y @ matrix) if paired else None
        A = ij.operators.from_function(lambda x: matrix @ x, 4, adjoint=adjoint)
        return jnp.sum(jnp.sin(A.T @ (A @ x)))

    gradients = jax.vmap(jax.grad(loss, (0, 1)), (0, None, None))
    batch, x = np.stack([M, M**2]), np.ones(4)
    close(gradients(batch, x, True), gradients(batch, x, False))


def test_a_wrong_adjoint_is_used_and_warned_of():
    with pytest.warns(UserWarning, match="not the adjoint"):
        A = ij.operators.from_function(jnp.cumsum, 4, adjoint=jnp.cumsum)
    close(A.T @ np.ones(4), np.arange(1.0, 5))


@pytest.mark.parametrize(
    ("function", "adjoint", "message"),
    [
        (jnp.diff, jnp.diff, r"output of adjoint has shape \(2,\)"),
        (jnp.cumsum, M, "adjoint must be callable"),
        (lambda x: x + 1, lambda y: y, "must be linear"),
        (jnp.abs, lambda y: y, "must be linear"),
    ],
)
def test_bad_pairs_are_refused(function, adjoint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ij.operators.from_function(function, 4, adjoint=adjoint)
