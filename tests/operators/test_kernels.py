import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import invjax as ij
from invjax.operators._kernels import backend as loader
from invjax.operators._kernels.product import product
from invjax.operators._kernels.projection.swap import swap
from invjax.operators._kernels.squares import squares
from invjax.operators._kernels.sweep import sweep
from tests.oracles import close
from tests.processes import run_python

ROWS, COLUMNS = 9, 12
RNG = np.random.default_rng(2)
DENSE = RNG.normal(size=(ROWS, COLUMNS)) * (RNG.random((ROWS, COLUMNS)) < 0.7)
DENSE[3], DENSE[:, 5] = 0, 0
MATRIX = ij.as_operator(scipy.sparse.csr_array(DENSE)).matrix
ORDER = RNG.permutation(ROWS)


@pytest.fixture(params=["native", "jax"])
def backend(request, monkeypatch):
    monkeypatch.setenv("INVJAX_BACKEND", request.param)
    assert ij.backend() == request.param
    return request.param


def densify(values):
    return jnp.zeros(DENSE.shape).at[DENSE.nonzero()].set(values)


def dense_sweep(values, x, gain, offset, bound):
    def visit(x, row):
        a, gain, offset = row
        dot = a @ x
        new = x + (offset - gain * dot) * a
        return new if bound is None else jnp.where(a != 0, jnp.clip(new, -bound, bound), x), dot

    x, dots = jax.lax.scan(visit, x, (densify(values)[ORDER], gain[ORDER], offset[ORDER]))
    return x, dots[np.argsort(ORDER)]


def our_sweep(values, x, gain, offset, bound):
    bounds = None if bound is None else (-bound, bound)
    return sweep(MATRIX.with_values(values), x, gain, offset, order=ORDER, bounds=bounds)


def derivatives(function, at):
    """The value, a JVP, a gradient, and second derivatives forward and backward over it."""
    direction = jax.tree.map(jnp.cos, at)

    def gradient(at):
        return jax.grad(lambda at: sum(jnp.sin(a).sum() for a in jax.tree.leaves(function(at))))(at)

    def slope(at):
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient(at), direction)))

    first, second = (jax.jvp(f, (at,), (direction,)) for f in (function, gradient))
    return first, second, jax.grad(slope)(at)


def test_the_product_has_the_derivatives_of_dense_algebra(backend, rng):
    def ours(at):
        matrix = MATRIX.with_values(at[0])
        return jax.vmap(lambda x: product(matrix, product(matrix, x), transposed=True))(at[1])

    def dense(at):
        return at[1] @ densify(at[0]).T @ densify(at[0])

    at = (MATRIX.values, rng.normal(size=(3, COLUMNS)))
    close(*jax.jit(lambda at: (derivatives(ours, at), derivatives(dense, at)))(at), 1e-11)


@pytest.mark.parametrize(
    ("bounded", "moving"),
    [(False, "x gain offset"), (True, "x gain offset"), (True, "values x bound")],
)
def test_the_sweep_has_the_derivatives_of_a_dense_loop(backend, bounded, moving, rng):
    fixed = {
        "values": MATRIX.values,
        "x": 0.1 * rng.normal(size=(2, COLUMNS)),
        "gain": 0.1 * rng.random(ROWS),
        "offset": 0.3 * rng.normal(size=ROWS),
        "bound": np.full(COLUMNS, 0.5) if bounded else None,
    }

    def through(sweep):
        def function(at):
            values, x, *rest = (fixed | at).values()
            return jax.vmap(lambda x: sweep(values, x, *map(jax.device_put, rest)))(x)

        return jax.jit(lambda at: derivatives(function, at))({k: fixed[k] for k in moving.split()})

    expected = through(dense_sweep)
    assert not bounded or np.any(np.abs(expected[0][0][0]) == 0.5), "no bound was reached"
    close(through(our_sweep), expected, 1e-11)


def test_nested_batches_over_any_operand(backend, rng):
    values = np.outer(rng.random(2), MATRIX.values)
    gains, xs = 0.1 * rng.random((ROWS, 3)), rng.normal(size=(4, COLUMNS))

    def nested(sweep):
        function = jax.vmap(sweep, (None, None, 1, None, None))
        function = jax.vmap(function, (None, 0, None, None, None))
        function = jax.vmap(function, (0, None, None, None, None))
        return jax.jit(function)(values, xs, gains, jnp.ones(ROWS), None)

    close(nested(our_sweep), nested(dense_sweep))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("columns", [700, 70_000], ids=["narrow indices", "wide indices"])
def test_threads_and_every_lane_count(dtype, columns, rng):
    rows, tolerance = 1500, 200 * np.finfo(dtype).eps
    S = scipy.sparse.random_array((rows, columns), density=200 / columns, rng=rng, dtype=dtype)
    S, matrix = S.tocsr(), ij.as_operator(S).matrix
    x, y = (rng.normal(size=(35, size)).astype(dtype) for size in (columns, rows))
    gain = np.full(rows, 0.01, dtype)
    swept = x.astype(float)
    for i in range(rows):
        a, j = (part[S.indptr[i] : S.indptr[i + 1]] for part in (S.data, S.indices))
        swept[:, j] += np.outer(y[:, i] - gain[i] * (swept[:, j] @ a), a)

    def all_three(matrix, x, y):
        new = sweep(matrix, x, gain, y, order=jnp.arange(rows))[0]
        return product(matrix, x), product(matrix, y, transposed=True), new

    batched = jax.jit(jax.vmap(all_three, (None, 0, 0)))
    for count in (1, 2, 3, 7, 32, 35):
        results = batched(matrix, x[:count], y[:count])
        assert {result.dtype for result in results} == {np.dtype(dtype)}
        close(results, ((S @ x[:count].T).T, y[:count] @ S, swept[:count]), tolerance)


def test_rows_of_every_short_length_keep_an_infinity_to_themselves(rng):
    for dtype in (np.float32, np.float64):
        dense = np.tril(1 + rng.integers(9, size=(26, 26))).astype(dtype)
        matrix, x = ij.as_operator(scipy.sparse.csr_array(dense)).matrix, np.arange(26, dtype=dtype)
        expected = dense @ x
        assert np.array_equal(product(matrix, x), expected)
        assert np.array_equal(squares(matrix), (dense**2).sum(axis=1))
        x[6] = expected[6:] = np.inf
        assert np.array_equal(product(matrix, x), expected)


def test_the_squares_have_the_derivatives_of_dense_algebra(backend, rng):
    ours = jax.vmap(lambda values: squares(MATRIX.with_values(values)))
    dense = jax.vmap(lambda values: jnp.sum(densify(values) ** 2, axis=1))
    at = rng.normal(size=(2, MATRIX.values.size))
    close(*jax.jit(lambda at: (derivatives(ours, at), derivatives(dense, at)))(at), 1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_swapping_axes_across_blocks_and_in_a_batch(dtype, rng):
    x = rng.normal(size=(2, 300, 3, 531)).astype(dtype)
    swapped, back = jax.vjp(jax.vmap(swap, 2), x)
    assert np.array_equal(swapped, x.transpose(2, 0, 3, 1))
    assert np.array_equal(back(swapped)[0], x)


def test_vmap_is_one_call_of_the_kernel_and_accelerators_get_the_definition(backend):
    def both(matrix, x):
        return sweep(matrix, x, jnp.ones(ROWS), product(matrix, x), order=ORDER)

    traced = jax.jit(jax.vmap(both, (None, 0))).trace(MATRIX, np.ones((8, COLUMNS)))
    on_cpu = traced.lower().as_text()
    assert on_cpu.count("custom_call @invjax") == (2 if backend == "native" else 0)
    assert backend == "jax" or "while" not in on_cpu
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("field", "index", "value"),
    [("indices", 4, 60_000), ("indptr", 0, -5), ("indptr", 4, 10**6), ("indptr", -1, 10**6)],
)
def test_the_kernels_refuse_a_damaged_matrix(field, index, value):
    damaged = getattr(MATRIX, field).at[index].set(value)
    matrix = eqx.tree_at(lambda matrix: getattr(matrix, field), MATRIX, damaged)
    x, y = jnp.ones(COLUMNS), jnp.ones(ROWS)
    for call in (
        lambda: product(matrix, x),
        lambda: product(matrix, y, transposed=True),
        lambda: sweep(matrix, x, y, y, order=ORDER),
        lambda: sweep(matrix, x, y, y, order=np.arange(ROWS)),
        lambda: squares(matrix),
    ):
        with pytest.raises(Exception, match="indices outside its shape"):
            jax.block_until_ready(call())


def test_a_large_scan_gives_the_same_products_with_the_oldest_instructions():
    """Its images outgrow the cache, so its rows are visited out of order."""
    program = """
import jax, numpy as np, scipy.sparse, invjax as ij
from invjax.operators._kernels.backend import instructions
assert instructions() in ("baseline", None)
rng, lengths = np.random.default_rng(0), 20 + np.arange(16_003) % 101
indptr = np.append(0, np.cumsum(lengths))
entries = rng.random(indptr[-1], "f4"), rng.integers(20_000, size=indptr[-1]), indptr
S = scipy.sparse.csr_array(entries, shape=(16_003, 20_000))
A = ij.as_operator(S)
for ours, theirs in ((A, S), (A.T, S.T)):
    X = rng.random((16, ours.in_size), "f4")
    np.testing.assert_allclose(jax.vmap(ours.apply)(X), (theirs @ X.T).T, rtol=1e-5)
"""
    run_python(program, INVJAX_INSTRUCTIONS="baseline")


def test_an_older_jaxlib_is_not_given_the_kernels(monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda _: "0.9.1")
    assert "Upgrade jaxlib" in loader._register.__wrapped__()


def test_without_the_kernels_a_large_product_says_so_once():
    program = (
        "import sys; sys.modules['invjax.operators._kernels._native'] = None\n"
        "import invjax as ij, numpy as np, scipy.sparse as sp\n"
        "A = ij.as_operator(sp.eye_array(200_000, dtype='f4')); x = np.ones(200_000, 'f4')\n"
        "print(ij.backend(), int((A @ (A @ x)).sum()))"
    )
    done = run_python(program, INVJAX_BACKEND=None)
    assert done.stdout.split() == ["jax", "200000"]
    assert done.stderr.count("slow path") == 1
