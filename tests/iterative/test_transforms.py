import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import invjax as ij
from tests.oracles import central_difference, close, inner

METHODS = {
    "ART": lambda p: ij.ART(relaxation=p),
    "bounded ART": lambda p: ij.ART(relaxation=p, lower=0.0),
    "SIRT": lambda p: ij.SIRT(relaxation=p, upper=0.8),
    "MLEM": lambda p: ij.MLEM(background=p / 10),
    "CGLS": lambda p: ij.CGLS(damping=p, preconditioner="gauss-seidel"),
    "step function": lambda p: ij.Stationary(lambda A, y, x: x + p / 9 * (A.T @ (y - A @ x))),
}


@pytest.mark.parametrize("name", METHODS)
def test_the_gradient_of_a_stopped_image_matches_finite_differences(small, name, rng):
    @jax.jit
    @jax.value_and_grad
    def loss(at):
        y, x0, parameter = at
        rule = ij.Discrepancy(noise_std=0.15)
        solution = ij.iterate(small.A, y, METHODS[name](parameter), stop=rule, x0=x0, max_steps=40)
        return jnp.sum(jnp.sin(solution.x))

    at = (small.y, rng.uniform(0.1, 0.3, 16), np.array(0.3))
    gradient = loss(at)[1]
    for i in range(3):
        direction = tuple(rng.normal(size=a.shape) * (i == j) for j, a in enumerate(at))
        expected = central_difference(lambda at: loss(at)[0], at, direction)
        assert abs(expected) > 1e-4
        close(inner(gradient, direction), expected, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [ij.ART(floor=0.9), ij.CGLS()], ids=["ART", "CGLS"])
def test_second_derivatives_in_the_matrix_and_the_weights(small, method, rng):
    def loss(at):
        return jnp.sum(ij.iterate(at[0], small.y, method, weights=at[1], max_steps=2).x ** 3)

    at = (small.matrix + 0.01, rng.uniform(0.5, 1, 30))
    direction = tuple(rng.normal(size=a.shape) for a in at)
    both = jax.jit(lambda at: jax.jvp(jax.value_and_grad(loss), (at,), (direction,)))
    (_, gradient), derivatives = both(at)
    close(derivatives, central_difference(lambda at: both(at)[0], at, direction), 1e-6)
    close(inner(gradient, direction), derivatives[0], 1e-10)


def test_a_converged_solve_forgets_its_start(rng):
    A, y = rng.normal(size=(40, 12)), rng.normal(size=40)

    def solve(y, x0):
        return ij.iterate(A, y, ij.CGLS(), stop=ij.Tolerance(rtol=1e-14), x0=x0).x

    in_y, in_x0 = jax.jit(jax.jacfwd(solve, (0, 1)))(y, rng.normal(size=12))
    close(in_y, np.linalg.pinv(A), 1e-9)
    assert np.abs(in_x0).max() < 1e-9


@pytest.mark.parametrize("name", ["ART", "CGLS"])
def test_one_bad_item_touches_no_other_nor_the_shared_gradient(small, name):
    def solve(parameter, y):
        return ij.iterate(small.A, y, METHODS[name](parameter), stop=ij.GCV(probes=3), max_steps=99)

    @jax.jit
    def loss_gradient(parameter, data, factor):
        def loss(parameter):
            batch = jax.vmap(solve, (None, 0))(parameter, data)
            return factor * jnp.sum(batch.x**2), batch

        return jax.grad(loss, has_aux=True)(parameter)

    mixed = np.stack([small.y, 0 * small.y, np.where(np.arange(30) == 3, np.nan, small.y)])
    gradient, batch = loss_gradient(0.3, mixed, 1.0)
    clean_gradient, clean = loss_gradient(0.3, np.stack([small.y] * 3), 1e-13)
    assert list(batch.status) == [ij.Status.SUCCESS] * 2 + [ij.Status.NON_FINITE_INPUT]
    close(batch.x, np.stack([clean.x[0], np.zeros(16), np.full(16, np.nan)]))
    close(gradient, clean_gradient / 3e-13, 1e-10)
    assert loss_gradient(0.3, mixed[[0, 1, 1]], 0.0)[0] == 0


def test_a_batch_of_relaxations_has_a_step_and_a_status_each(small):
    def solve(relaxation):
        return ij.iterate(small.A, small.y, ij.ART(relaxation=relaxation), stop=ij.GCV())

    batch, alone = jax.vmap(solve)(np.array([0.1, 0.3, 2.5])), [solve(0.1), solve(0.3)]
    assert list(batch.status) == [ij.Status.SUCCESS] * 2 + [ij.Status.INVALID_INPUT]
    assert alone[0].step != alone[1].step
    for i, single in enumerate(alone):
        close(jax.tree.map(lambda leaf, i=i: leaf[i], batch), single, 1e-10)


def test_the_history_has_no_false_derivative(small):
    def criterion(relaxation):
        method = ij.Landweber(relaxation=relaxation)
        return ij.iterate(small.matrix, small.y, method, max_steps=2).history.residual_norm[2]

    assert np.isnan(jax.grad(criterion)(0.01))


@pytest.mark.parametrize(
    ("method", "rule"),
    [
        (ij.ART(), ij.GCV()),
        (ij.Landweber(), ij.Tolerance(rtol=1e-2)),
        (ij.CGLS(), ij.FTest(delay=2)),
    ],
    ids=["ART", "Landweber", "CGLS"],
)
def test_float32_stays_float32_and_scale_changes_nothing(small, method, rule):
    def solve(a, b):
        A, y = (a * small.matrix).astype(np.float32), (b * small.y).astype(np.float32)
        with jax.numpy_dtype_promotion("strict"):
            return ij.iterate(A, y, method, stop=rule)

    plain = solve(1, 1)
    assert plain.x.dtype == plain.history.criterion.dtype == np.float32
    for a, b in ((2.0**40, 2.0**40), (2.0**-40, 2.0**-40), (2.0**40, 1), (1, 2.0**-40)):
        scaled = solve(a, b)
        assert scaled.step == plain.step
        close(scaled.x * (a / b), plain.x, 1e-5)


def test_a_sweep_over_python_floats_compiles_once(small, caplog):
    def solve(p):
        for name in ("ART", "step function"):
            method = METHODS[name](jnp.asarray(p) if name == "step function" else p)
            ij.iterate(small.A, small.y, method, stop=ij.Discrepancy(noise_std=p), max_steps=50)

    with jax.log_compiles():
        solve(0.2)
        first = caplog.text.count("Compiling jit(_solve)")
        solve(0.3)
    assert caplog.text.count("Compiling jit(_solve)") == first == 2


def banded(rows, columns, width):
    indices = (np.arange(rows)[:, None] * 7 + np.arange(width)[None, :]).ravel() % columns
    arrays = (np.ones(indices.size), indices, width * np.arange(rows + 1))
    return ij.as_operator(scipy.sparse.csr_array(arrays, shape=(rows, columns)))


def test_the_program_does_not_grow_with_the_matrix():
    def size(A):
        solve = jax.jit(lambda A, y: ij.iterate(A, y, ij.ART(), stop=ij.GCV(probes=7)).x)
        return len(solve.lower(A, np.ones(A.out_shape)).as_text())

    assert size(banded(10_000, 1000, 100)) < 1.05 * size(banded(200, 100, 5))


def test_a_gradients_memory_grows_with_neither_the_steps_nor_rows_times_columns():
    def memory(columns, steps):
        def loss(relaxation, A):
            return ij.iterate(A, np.ones(500), ij.ART(relaxation=relaxation), max_steps=steps).x[0]

        compiled = jax.jit(jax.grad(loss)).lower(0.1, banded(500, columns, 400)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    matrix, base = 500 * 400 * 10, memory(1000, 100)
    assert base < 3 * matrix
    assert memory(2000, 900) < base + 200 * 8 * 2000
