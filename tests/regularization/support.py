"""Small problems, and answers by plain dense algebra."""

import equinox as eqx
import jax
import numpy as np
import scipy.linalg

import invjax as ij


def quick(function):
    """`function`, compiled as a whole, with strict promotion."""

    def strict(*args, **options):
        with jax.numpy_dtype_promotion("strict"):
            return function(*args, **options)

    return eqx.filter_jit(strict)


regularize = quick(ij.regularize)


@quick
def with_deviations(A, y, **options):
    fit = ij.regularize(A, y, **options)
    return fit, fit.std(), fit.std("frequentist")


def blur(m, n, noise=0.05, seed=0):
    """A Gaussian blur of a sine, with its noisy data."""
    s, t = np.linspace(0, 1, m), np.linspace(0, 1, n)
    A = np.exp(-0.5 * ((s[:, None] - t[None, :]) / 0.1) ** 2)
    return A, A @ np.sin(5 * t) + noise * np.random.default_rng(seed).standard_normal(m)


def differences(n, order=1):
    return np.diff(np.eye(n), order, axis=0)


def tikhonov(A, y, K):
    """x, the degrees of freedom, the noise level and both deviations, for the penalty matrix K."""
    inverse = np.linalg.inv(A.T @ A + K)
    x, dof = inverse @ A.T @ y, np.trace(inverse @ A.T @ A)
    noise = np.linalg.norm(y - A @ x) / np.sqrt(len(y) - dof)
    variances = np.diag(inverse), np.diag(inverse @ A.T @ A @ inverse)
    return x, dof, noise, *(noise * np.sqrt(variances))


def likelihood(A, y, K, V=None):
    """GML's criterion up to a constant, from the density of the data that K's null space misses."""
    V = np.eye(len(y)) if V is None else V
    T = scipy.linalg.null_space((A @ scipy.linalg.null_space(K, rcond=1e-12)).T)
    covariance, u = T.T @ (V + A @ np.linalg.pinv(K, rcond=1e-12) @ A.T) @ T, T.T @ y
    return np.log(u @ np.linalg.solve(covariance, u)) + np.linalg.slogdet(covariance)[1] / len(u)
