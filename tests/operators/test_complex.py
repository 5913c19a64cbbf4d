"""Complex operators and their real forms, against dense complex algebra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse as jsparse

import invjax as ij
from invjax import operators as op
from tests.oracles import close

RNG = np.random.default_rng(2)


def draw(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


def matrix_of(function, shape):
    basis = np.eye(np.prod(shape), dtype=complex)
    return np.stack([np.ravel(function(e.reshape(shape))) for e in basis], axis=1)


M, W, KERNEL = draw(6, 4) * (RNG.random((6, 4)) < 0.6), draw(6), draw(35)
S, D = scipy.sparse.csr_array(M), np.diff(np.eye(4), axis=0)
MASK = RNG.random((3, 4)) < 0.5
F = matrix_of(lambda x: np.fft.fftn(x, norm="ortho")[MASK], (3, 4))


class Mixing(op.Operator):
    matrix: jax.Array
    in_shape, out_shape = (4,), (6,)

    def apply(self, x):
        return self.matrix @ x


WITH_ENTRIES = {
    "dense": (lambda: ij.as_operator(M), M),
    "csr": (lambda: ij.as_operator(S), M),
    "bcoo": (lambda: ij.as_operator(jsparse.BCOO.fromdense(M)), M),
    "blur": (
        lambda: op.convolution(KERNEL, 6, boundary="periodic"),
        matrix_of(lambda x: scipy.ndimage.convolve(x, KERNEL, mode="wrap"), (6,)),
    ),
    "sum": (lambda: (2 - 1j) * ij.as_operator(S.real) + ij.as_operator(M), (2 - 1j) * M.real + M),
    "product": (lambda: op.difference(4) @ ij.as_operator(S).H, D @ M.conj().T),
    "row scaled": (lambda: op.diagonal(W) @ ij.as_operator(S.real), W[:, None] * M.real),
    "stack": (lambda: op.stack([S, op.difference(4)]), np.vstack([M, D])),
    "kron": (lambda: op.kron(scipy.sparse.csr_array(D), M), np.kron(D, M)),
    "real": (lambda: ij.as_operator(S.real), M.real),
}
EVERY = WITH_ENTRIES | {
    "fourier": (lambda: op.fourier((3, 4), mask=MASK), F),
    "function": (lambda: op.from_function(lambda x: M @ x, 4, dtype=complex), M),
    "function of reals": (lambda: op.from_function(lambda x: M @ x, 4), M),
    "pair": (
        lambda: op.from_function(lambda x: M @ x, 4, dtype=complex, adjoint=lambda y: y @ M.conj()),
        M,
    ),
    "pair of reals": (
        lambda: op.from_function(lambda x: M @ x, 4, adjoint=lambda y: (y @ M.conj()).real),
        M,
    ),
    "scipy": (lambda: ij.as_operator(scipy.sparse.linalg.aslinearoperator(M)), M),
    "pylops real fft": (
        lambda: ij.as_operator(pylops.signalprocessing.FFT(5, real=True)),
        np.fft.rfft(np.eye(5), axis=0, norm="ortho") * np.sqrt([[1], [2], [2]]),
    ),
    "lineax": (
        lambda: ij.as_operator(
            lineax.FunctionLinearOperator(lambda x: M @ x, jnp.zeros(4, complex))
        ),
        M,
    ),
    "subclass": (lambda: Mixing(jnp.asarray(M)), M),
}


@pytest.mark.parametrize("name", EVERY)
def test_a_complex_operator_and_its_real_forms_are_their_matrices(name):
    make, matrix = EVERY[name]
    A = make()
    x, y = draw(*A.in_shape), draw(*A.out_shape)

    @eqx.filter_jit
    def use(A, x, y):
        both, column = op.real_form(A, False), op.real_form(A, True)
        products = [A @ x, A @ x.real, A.T @ y, A.H @ y]
        products += [op.join(both @ op.split(x)), op.join(both.T @ op.split(y))]
        products += [op.join(column @ x.real), column.T @ op.split(y)]
        return [product.ravel() for product in products], both.to_dense()

    u, v = x.ravel(), y.ravel()
    forward, of_real, back = matrix @ u, matrix @ u.real, v @ matrix.conj()
    blocks = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    expected = [forward, of_real, v @ matrix, back, forward, back, of_real, back.real]
    close(use(A, x, y), (expected, blocks))
    assert op.is_complex(A) == (name != "real")
    if name in WITH_ENTRIES:
        close(A.to_scipy().toarray(), matrix)
        close(op.real_form(A, False).to_scipy().toarray(), blocks)
        close(op.real_form(A, True).to_scipy().toarray(), blocks[:, : A.in_size])
    if name != "lineax":
        single = op.real_form(A, False).astype(np.float32)
        out = jax.eval_shape(lambda v: single.T @ (single @ v), np.ones(single.in_shape, "f4"))
        assert out.dtype == np.float32


def test_fourier_is_numpys_in_four_dimensions():
    x = draw(2, 3, 2, 2).astype(np.complex64)
    spectrum = op.fourier(x.shape) @ x
    assert spectrum.dtype == np.complex64
    np.testing.assert_allclose(spectrum, np.fft.fftn(x, norm="ortho"), atol=1e-5)


def test_the_adjoint_test_notices_a_missing_conjugate():
    assert ij.adjoint_test(S) < 1e-14
    with pytest.raises(AssertionError, match="not the adjoint"):
        ij.adjoint_test(scipy.sparse.linalg.LinearOperator(M.shape, M.dot, M.T.dot))


def test_the_null_space_of_a_real_form_has_both_parts():
    form = op.real_form(op.difference(5, order=2), False)
    basis = op.null_space(form).basis()
    assert basis.shape == (4, 10)
    np.testing.assert_allclose(form.to_dense() @ basis.T, 0, atol=1e-14)


def problem(y=W, weights=None, covariance=None):
    return op.as_real_problem(ij.as_operator(M), y, weights, covariance, False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: op.from_function(jnp.conj, 3, dtype=complex), "over the complex numbers"),
        (lambda: op.from_function(jnp.real, 3, dtype=complex), "over the complex numbers"),
        (lambda: op.fourier((3, 4), mask=MASK.T), r"mask has shape \(4, 3\)"),
        (lambda: op.fourier(2, mask=[0.5, 1]), r"mask\[0\] is 0.5"),
        (lambda: op.fourier(2, mask=[0, 0]), "no data"),
        (lambda: jax.jit(lambda mask: op.fourier((3, 4), mask=mask))(MASK), "as weights"),
        (lambda: problem(y=W[:5]), r"y has shape \(5,\)"),
        (lambda: problem(y=[1j, 1, np.nan, 1, 1, 1], weights=2.0), r"y\[2\] is"),
        (lambda: problem(weights=W), "weights is complex"),
        (lambda: problem(covariance=np.eye(12)), r"shape \(6, 6\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
