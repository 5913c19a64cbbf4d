import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij
from invjax._core import lapack
from tests.oracles import close


def loss_with(module, solve_triangular):
    def loss(M, b):
        factor = module.cholesky(M.T @ M)
        solved = solve_triangular(factor, b, lower=True) + module.solve(M[:3], b)
        return (
            jnp.sum(solved**3) + jnp.sum(module.qr(M)[1] ** 3) + module.svd(M, compute_uv=False)[0]
        )

    return loss


OURS = loss_with(lapack, lapack.solve_triangular)
THEIRS = loss_with(jnp.linalg, jax.scipy.linalg.solve_triangular)


def batched_calls(function, *arguments, platform="cpu"):
    """The factorizations and solves whose first operand has more than a matrix's axes."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    return re.findall(r"@((?:lapack|blas|cusolver)_\w+).* : \(tensor<(?:\d+x){3}", text)


@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)])
def test_values_and_derivatives_are_those_of_jax(rng, axes):
    M, b = rng.normal(size=(2, 5, 3)), rng.normal(size=(2, 3))
    arguments = [a if axis == 0 else a[0] for a, axis in zip((M, b), axes, strict=True)]

    def derivatives(loss):
        def total(M, b):
            return jax.vmap(loss, axes)(M, b).sum()

        first = jax.value_and_grad(total, (0, 1))
        return lambda M, b: jax.jvp(first, (M, b), (jnp.cos(M), jnp.cos(b)))

    close(jax.jit(derivatives(OURS))(*arguments), jax.jit(derivatives(THEIRS))(*arguments), 1e-9)
    assert not batched_calls(derivatives(OURS), *arguments)


def test_only_the_cpu_takes_a_batch_apart():
    arguments = np.ones((2, 5, 3)), np.ones((2, 3))
    assert batched_calls(jax.vmap(THEIRS), *arguments)
    assert batched_calls(jax.vmap(OURS), *arguments, platform="cuda")


@pytest.mark.parametrize(
    "solve",
    [
        lambda A, y: ij.problems.with_spectrum(jnp.exp(A[0]), key=jax.random.key(y.argmax())).A,
        lambda A, y: ij.regularize(A, y, penalty=A[:3], covariance=A @ A.T + jnp.eye(12)).std(),
        lambda A, y: ij.Estimator.least_squares(lambda x, y, A: A @ x - y, np.zeros(8))(y, A).x,
    ],
    ids=["with_spectrum", "regularize", "Estimator"],
)
def test_a_batch_of_problems_makes_no_call_that_could_deadlock(solve):
    assert not batched_calls(jax.vmap(solve), np.ones((2, 12, 8)), np.ones((2, 12)))


def test_a_matrix_may_come_straight_from_a_fourier_transform(rng):
    def singular_values(signals):
        spectra = jnp.fft.fft(signals)
        return lapack.svd(jnp.concatenate([spectra.real, spectra.imag]), compute_uv=False)

    signals = rng.normal(size=(29, 48)) + 1j * rng.normal(size=(29, 48))
    spectra = np.fft.fft(signals)
    expected = np.linalg.svd(np.vstack([spectra.real, spectra.imag]), compute_uv=False)
    np.testing.assert_allclose(jax.jit(singular_values)(signals), expected, atol=1e-11)
