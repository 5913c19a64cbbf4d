"""One ridge problem with closed forms. Tests share it so that they share its compiled programs."""

import jax.numpy as jnp
import numpy as np

import invjax as ij

_rng = np.random.default_rng(1)
A = _rng.normal(size=(6, 2))
Y = A @ [1.0, 2.0] + 0.3 * _rng.normal(size=6)
ARGS = (A, 0.5)


def objective(x, y, args):
    matrix, strength = args
    return jnp.sum((matrix @ x - y) ** 2) + strength * jnp.sum(x**2)


def residual(x, y, matrix):
    return matrix @ x - y


def estimator(lower=-np.inf, upper=np.inf, **options):
    return ij.Estimator(objective, np.zeros(2), lower=lower, upper=upper, **options)


def gain(matrix=A, strength=0.5):
    """The matrix that takes the data to the estimate."""
    return jnp.linalg.solve(matrix.T @ matrix + strength * jnp.eye(2), matrix.T)
