import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse as jsparse

import invjax as ij
from invjax import operators as op
from tests.oracles import close

RNG = np.random.default_rng(1)
M = RNG.normal(size=(6, 4)) * (RNG.random((6, 4)) < 0.6)
M[2], M[:, 1] = 0, 0
N = RNG.normal(size=(4, 3))
W = RNG.normal(size=6)
S = scipy.sparse.csr_array(M)


def matrix_of(function, shape):
    return np.stack([np.ravel(function(e.reshape(shape))) for e in np.eye(np.prod(shape))], axis=1)


def blur(kernel_shape, shape, boundary, mode):
    kernel = RNG.normal(size=kernel_shape)
    expected = matrix_of(lambda x: scipy.ndimage.convolve(x, kernel, mode=mode), shape)
    return lambda: op.convolution(kernel, shape, boundary=boundary), expected


def open_blur(kernel_shape, shape):
    kernel = np.random.default_rng(2).normal(size=kernel_shape)
    scene = tuple(np.add(shape, kernel_shape) - 1)
    expected = matrix_of(lambda x: scipy.signal.convolve(x, kernel, "valid"), scene)
    return lambda: op.convolution(kernel, shape, boundary="open"), expected


WITH_ENTRIES = {
    "dense": (lambda: ij.as_operator(M), M),
    "csr": (lambda: ij.as_operator(S), M),
    "csc matrix": (lambda: ij.as_operator(scipy.sparse.csc_matrix(M)), M),
    "dia": (lambda: ij.as_operator(S.todia()), M),
    "bcoo": (lambda: ij.as_operator(jsparse.BCOO.fromdense(M, nse=20)), M),
    "bcsr": (lambda: ij.as_operator(jsparse.BCSR.fromdense(M)), M),
    "lineax matrix": (lambda: ij.as_operator(lineax.MatrixLinearOperator(jnp.array(M))), M),
    "identity": (lambda: op.identity((2, 3)), np.eye(6)),
    "diagonal": (lambda: op.diagonal(W.reshape(2, 3)), np.diag(W)),
    "difference": (
        lambda: op.difference((3, 5), order=2, axis=-1),
        matrix_of(lambda x: np.diff(x, 2, axis=1), (3, 5)),
    ),
    "small blur, zero": blur((2, 3), (4, 5), "zero", "constant"),
    "small blur, reflect": blur((4,), (6,), "reflect", "reflect"),
    "small blur, periodic": blur((3, 2), (4, 5), "periodic", "wrap"),
    "large blur, zero": blur((6, 7), (5, 8), "zero", "constant"),
    "large blur, reflect": blur((6, 7), (7, 8), "reflect", "reflect"),
    "large blur, periodic": blur((6, 7), (5, 8), "periodic", "wrap"),
    "small blur, open": open_blur((2, 1, 3), (3, 2, 2)),
    "large blur, open": open_blur((6, 7), (3, 4)),
    "kron": (lambda: op.kron(S, N), np.kron(M, N)),
    "stack": (lambda: op.stack([S, op.identity(4), N.T]), np.vstack([M, np.eye(4), N.T])),
    "sum": (lambda: ij.as_operator(S) - np.float64(3) * ij.as_operator(M) / 2, -M / 2),
    "product": (lambda: ij.as_operator(N).T @ ij.as_operator(S).T, N.T @ M.T),
    "row scaled": (lambda: op.diagonal(W) @ ij.as_operator(S), W[:, None] * M),
}
WITHOUT_ENTRIES = {
    "function": (lambda: op.from_function(lambda x: jnp.cumsum(M @ x), 4), np.cumsum(M, 0)),
    "scipy": (lambda: ij.as_operator(scipy.sparse.linalg.aslinearoperator(M)), M),
    "pylops": (lambda: ij.as_operator(pylops.MatrixMult(M)), M),
    "lineax pytree": (
        lambda: ij.as_operator(
            lineax.FunctionLinearOperator(
                lambda x: M @ jnp.concatenate(x), (jnp.zeros(1), jnp.zeros(3))
            )
        ),
        M,
    ),
}
EVERY = WITH_ENTRIES | WITHOUT_ENTRIES


@pytest.mark.parametrize("name", EVERY)
def test_an_operator_and_its_adjoint_are_their_matrix(name, rng):
    make, matrix = EVERY[name]
    A = make()
    x, y = rng.normal(size=(3, *A.in_shape)), rng.normal(size=A.out_shape)

    @eqx.filter_jit
    def use(A, x, y):
        pulled = jax.grad(lambda x: jnp.vdot(A @ x, y))(x[0])
        traced = A.to_sparse() @ x[0] if name in WITH_ENTRIES else A @ x[0]
        return jax.vmap(lambda x: A @ x)(x), A.T @ y, pulled, traced, A.to_dense()

    forward = (x.reshape(3, -1) @ matrix.T).reshape(3, *A.out_shape)
    back = (y.ravel() @ matrix).reshape(A.in_shape)
    close(use(A, x, y), (forward, back, back, forward[0], matrix))
    if name in WITH_ENTRIES:
        close(A.to_scipy().toarray(), matrix)
    else:
        with pytest.raises(TypeError, match="to_dense"):
            A.to_sparse()


@pytest.mark.parametrize("name", EVERY)
def test_an_operator_in_float32_stays_there(name):
    A = EVERY[name][0]().astype(np.float32)
    expected = np.float64 if name == "lineax pytree" else np.float32
    with jax.numpy_dtype_promotion("strict"):
        out = jax.eval_shape(lambda x: A.T @ (A @ x), np.ones(A.in_shape, np.float32))
    assert out.dtype == expected


def test_integer_matrices_take_the_precision_of_their_input():
    for matrix in (np.eye(2, dtype=int), scipy.sparse.eye_array(2, dtype=np.int8)):
        assert (ij.as_operator(matrix) @ np.ones(2, np.float32)).dtype == np.float32
        assert (ij.as_operator(matrix) @ [1, 2]).dtype == np.float64


from_traced_bcoo = jax.jit(lambda matrix: ij.as_operator(matrix).to_dense())


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=9, max_size=9))
def test_unsorted_and_repeated_indices_add_up(cells):
    indices, values = np.array(cells), np.arange(1.0, 10)
    expected = np.zeros((4, 3))
    np.add.at(expected, tuple(indices.T), values)
    order = np.argsort(indices[:, 0], kind="stable")
    indptr = np.searchsorted(indices[order, 0], np.arange(5))
    raw = scipy.sparse.csr_array((values[order], indices[order, 1], indptr), shape=(4, 3))
    close(ij.as_operator(raw).to_scipy().toarray(), expected)
    assert raw.nnz == 9, "the user's matrix was changed"
    close(from_traced_bcoo(jsparse.BCOO((values, indices), shape=(4, 3))), expected)


def test_derivatives_reach_entries_and_closures(rng):
    x, y = rng.normal(size=4), rng.normal(size=6)
    pattern = jsparse.BCOO.fromdense(M)

    def by_values(values):
        return y @ (ij.as_operator(jsparse.BCOO((values, pattern.indices), shape=M.shape)) @ x)

    def by_closure(matrix):
        return x @ (op.from_function(lambda x: matrix @ x, 4).T @ y)

    close(jax.jit(jax.grad(by_values))(pattern.data), np.outer(y, x)[M != 0])
    close(jax.jit(jax.grad(by_closure))(M), np.outer(y, x))


def test_the_adjoint_test_tells_right_from_wrong():
    assert ij.adjoint_test(1e-12 * S) < 1e-14
    wrong = scipy.sparse.linalg.LinearOperator(M.shape, M.dot, lambda y: 1.00001 * M.T @ y)
    with pytest.raises(AssertionError, match="not the adjoint"):
        ij.adjoint_test(wrong)


def broken_csr():
    matrix = S.copy()
    matrix.indices[0] = 99
    return matrix


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ij.as_operator(W), "A must be a matrix"),
        (lambda: ij.as_operator("A.mtx"), "A must hold numbers"),
        (lambda: ij.as_operator(jnp.cumsum), "from_function"),
        (lambda: ij.as_operator([[1, 2], [3, np.nan]]), r"A\[1, 1\] is nan"),
        (lambda: ij.as_operator(scipy.sparse.csr_array([[0, 1], [np.inf, 0]])), r"A\[1, 0\]"),
        (lambda: ij.as_operator(broken_csr()), "not a valid sparse matrix"),
        (lambda: ij.as_operator(scipy.sparse.coo_array((1, 2**31))), "at most 2,147,483,647"),
        (lambda: ij.as_operator(scipy.sparse.linalg.LinearOperator((6, 4), M.dot)), "no adjoint"),
        (lambda: ij.as_operator(M) @ np.ones(5), r"x has shape \(5,\)"),
        (lambda: ij.as_operator(M) @ ij.as_operator(M), "Cannot compose"),
        (lambda: ij.as_operator(M) + ij.as_operator(N), "Cannot add"),
        (lambda: ij.as_operator(M) * W, "diagonal"),
        (lambda: op.stack([M, N]), "share one in_shape"),
        (lambda: op.difference(3, order=3), "order"),
        (lambda: op.difference(3, axis=1), "axis"),
        (lambda: op.convolution(W, (4, 4)), "kernel"),
        (lambda: op.convolution(W, 8, boundary="wrap"), "boundary"),
        (lambda: op.from_function(lambda x: x + 1, 3), "must be linear"),
        (lambda: op.from_function(jnp.sin, 3), "must be linear"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_function_with_a_custom_vjp_gets_a_remedy():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
    with pytest.raises(TypeError, match="can be a SciPy LinearOperator"):
        ij.operators.from_function(double, 3)
