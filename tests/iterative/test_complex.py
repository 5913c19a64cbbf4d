"""Complex problems, against the methods written out in complex NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import invjax as ij

RNG = np.random.default_rng(3)


def draw(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


A, X, NOISE = draw(40, 5), draw(5), 0.1 * draw(40)
Y = A @ X + NOISE


def test_cgls_finds_the_generalized_least_squares_solution_in_single_precision():
    root = draw(40, 40) + 20 * np.eye(40)
    expected = np.linalg.lstsq(np.linalg.solve(root, A), np.linalg.solve(root, Y))[0]
    single = scipy.sparse.csr_array(A.astype("c8")), Y.astype("c8")
    method = ij.CGLS(preconditioner=np.linalg.inv(A.conj().T @ A))
    x = ij.iterate(*single, method, covariance=root @ root.conj().T, max_steps=8).x
    assert x.dtype == np.complex64
    np.testing.assert_allclose(x, expected, rtol=2e-5)


def test_a_datum_counts_twice_unless_it_is_missing():
    weights = np.arange(40) >= 4
    solution = ij.iterate(
        A, np.where(weights, Y, np.nan), ij.CGLS(), stop=ij.FTest(), weights=weights
    )
    x, (squares,), *_ = np.linalg.lstsq(A[4:], Y[4:])
    np.testing.assert_allclose(solution.x, x, rtol=1e-6)
    np.testing.assert_allclose(solution.noise_std, np.sqrt(squares / (2 * 36 - 2 * 5)), rtol=1e-3)


def test_art_is_the_complex_method_of_kaczmarz():
    x = np.full(5, 1j)
    for row, datum in zip(A, Y, strict=True):
        x = x + 0.7 * (datum - row @ x) * row.conj() / np.vdot(row, row)
    found = ij.iterate(A, Y, ij.ART(relaxation=0.7), x0=1j, max_steps=1).x
    np.testing.assert_allclose(found, x)


@pytest.mark.parametrize("method", [ij.ART(lower=0.0), ij.DROP(lower=0.0)], ids=["ART", "DROP"])
def test_a_part_of_a_row_that_is_only_rounding_does_not_magnify_the_noise(method):
    fourier, x = np.exp(-2j * np.pi * np.outer(range(8), range(8)) / 8), np.arange(1.0, 9)
    found = ij.iterate(fourier, fourier @ x + NOISE[:8], method, max_steps=30).x
    assert found.dtype == np.float64
    np.testing.assert_allclose(found, x, atol=0.2)


@pytest.mark.parametrize("real", [False, True])
def test_your_own_step_sees_complex_arrays(real):
    x = np.zeros(5)
    for _ in range(2):
        change = 0.01 * A.conj().T @ (Y - A @ x)
        x = x + (change.real if real else change)
    method = ij.Stationary(lambda A, y, x: x + 0.01 * (A.H @ (y - A @ x)))
    np.testing.assert_allclose(ij.iterate(A, Y, method, real=real, max_steps=2).x, x)


def test_gradients_reach_complex_data_and_entries_in_a_batch():
    def solved(A, y):
        return ij.iterate(A, y, ij.Landweber(relaxation=0.005), max_steps=2).x

    def written_out(A, y):
        x = 0.005 * A.conj().T @ y
        return x + 0.005 * A.conj().T @ (y - A @ x)

    def gradient(solve):
        def loss(A, ys):
            return jnp.sum(jnp.abs(jax.vmap(solve, (None, 0))(A, ys) - 1j) ** 2)

        return jax.jit(jax.grad(loss, (0, 1)))(A, np.stack([Y, NOISE]))

    jax.tree.map(np.testing.assert_allclose, gradient(solved), gradient(written_out))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (ij.MLEM(), {}, "MLEM is for counts"),
        (ij.SIRT(subsets=2), {}, "subsets are for real"),
        (ij.CGLS(), {"x0": "uniform"}, "no meaning for complex"),
        (ij.CGLS(), {"x0": X, "real": True}, "x0 is complex"),
        (ij.CGLS(preconditioner=np.diag(X)), {"real": True}, "preconditioner is complex"),
    ],
)
def test_what_has_no_meaning_is_refused(method, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ij.iterate(A, Y, method, max_steps=1, **options)
