import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import invjax as ij
from invjax.estimation.solving import _solve
from tests.estimation import ridge
from tests.estimation.ridge import ARGS, A, Y

METHODS = pytest.mark.parametrize("method", ["newton", "newton-cg"])


@METHODS
@given(seed=st.integers(0, 1000))
def test_bounded_solutions_match_scipy(method, seed):
    rng = np.random.default_rng(seed)
    matrix, y, lower = rng.normal(size=(6, 2)), 3 * rng.normal(size=6), rng.normal(size=2) - 0.5
    x = ridge.estimator(lower, lower + 1, method=method)(y, (matrix, 0.0)).x
    expected = scipy.optimize.lsq_linear(matrix, y, (lower, lower + 1), method="bvls").x
    assert_allclose(x, expected, atol=1e-9)
    assert np.all((x >= lower) & (x <= lower + 1))


@METHODS
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scale_only_rescales(method, scale):
    estimator, expected = ridge.estimator(method=method), ridge.gain() @ Y
    assert_allclose(estimator(scale * Y, ARGS).x, scale * expected, rtol=1e-9)
    assert_allclose(estimator(Y, (scale * A, 0.5 * scale**2)).x, expected / scale, rtol=1e-9)


@METHODS
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_zero_data_give_zero_and_success(method, start):
    solution = ridge.estimator(method=method)(0 * Y, ARGS, x0=np.full(2, start))
    assert solution.success
    assert_allclose(solution.x, 0, atol=1e-14)


@METHODS
def test_equal_bounds_fix_an_unknown(method):
    x = ridge.estimator(np.array([3, -np.inf]), np.array([3, np.inf]), method=method)(Y, (A, 0.0)).x
    assert_allclose(x, [3, A[:, 1] @ (Y - 3 * A[:, 0]) / np.sum(A[:, 1] ** 2)])


@pytest.mark.parametrize(
    "method",
    [None, optax.adam(0.1), optx.LevenbergMarquardt(1e-8, 1e-8)],
    ids=["lm", "optax", "optx"],
)
def test_every_solver_honours_bounds(method):
    """(x - 2)**2 on [0, 1] from a start outside, with a second unknown that must follow it."""
    estimator = ij.Estimator.least_squares(
        lambda x, y, _: (x["a"] - y, x["b"] - x["a"] / 2),
        {"a": -5.0, "b": 0.0},
        lower={"a": 0, "b": None},
        upper={"a": 1, "b": None},
        method=method,
    )
    solution = estimator(2)
    assert solution.success
    assert_allclose([solution.x["a"], solution.x["b"]], [1, 0.5], atol=1e-6)
    assert solution.x["a"] <= 1


def test_a_stalled_optimiser_is_not_believed():
    with pytest.warns(ij.SolveWarning, match="MAX_STEPS"):
        assert not ridge.estimator(method=optax.sgd(1e-9), max_steps=60)(Y, ARGS).success


@METHODS
def test_an_answer_found_elsewhere_is_checked(method):
    estimator = ridge.estimator(np.array([1.5, -np.inf]), method=method)
    best = np.array([1.5, A[:, 1] @ (Y - 1.5 * A[:, 0]) / (np.sum(A[:, 1] ** 2) + 0.5)])
    solution = estimator.at(best + 1e-9, Y, ARGS)
    assert solution.success and solution.x[0] == 1.5
    with pytest.warns(ij.SolveWarning, match="NOT_STATIONARY"):
        estimator.at(best + 0.01, Y, ARGS)


def test_the_matrix_free_method_follows_a_curved_valley():
    def rosenbrock(x, y, _):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (y - x[0]) ** 2

    start = np.array([-1.2, 1.0])
    assert_allclose(
        ij.Estimator(rosenbrock, start, method="newton-cg")(1.5).x, [1.5, 2.25], rtol=1e-9
    )


def test_an_unfinished_solve_has_no_error_bar():
    with pytest.warns(ij.SolveWarning, match="MAX_STEPS"):
        u = ridge.estimator(max_steps=1).uncertainty(Y, ij.noise.Gaussian(0.3), ARGS)
    assert np.isnan(u.std()).all()


def test_new_values_and_new_closures_do_not_compile(compilations):
    def closure(matrix):
        return lambda x, y, strength: ridge.objective(x, y, (matrix, strength))

    ij.Estimator(closure(A), np.zeros(2), lower=-9.0)(Y, 0.1)
    compilations.clear()
    x = ij.Estimator(closure(2 * A), np.ones(2), lower=-8.0)(Y, 0.3).x
    assert not compilations
    assert_allclose(x, ridge.gain(2 * A, 0.3) @ Y)


def test_matrices_in_a_closure_are_arguments_of_the_program(monkeypatch):
    class Lowered(Exception):
        pass

    def lower(*arguments, solve=_solve._search):
        raise Lowered(solve.outermost.lower(*arguments).as_text())

    def size(rows):
        matrix = np.random.default_rng(0).normal(size=(rows, 2))
        with pytest.raises(Lowered) as program:
            ij.Estimator(lambda x, y, _: jnp.sum((matrix @ x - y) ** 2), np.zeros(2))(0.0)
        return len(program.value.args[0])

    monkeypatch.setattr(_solve, "_search", lower)
    assert size(50_000) < 1.01 * size(500)


def test_float32_stays_float32_at_any_scale():
    estimator = ij.Estimator(ridge.objective, np.zeros(2, "f"), method="newton-cg")
    for scale in (1.0, 1e-12, 1e12):
        x = estimator((scale * Y).astype("f"), (A.astype("f"), 0.5)).x
        assert x.dtype == jnp.float32
        assert_allclose(x, scale * ridge.gain() @ Y, rtol=1e-4)


def test_integer_data_without_x64():
    with jax.enable_x64(False):
        estimator = ij.Estimator.least_squares(lambda x, y, _: x - y, 0.0)
        u = estimator.uncertainty(np.array([1, 2, 3, 6]))
        assert u.x.dtype == jnp.float32
        assert_allclose([u.x, u.std()], [3, np.std([1, 2, 3, 6], ddof=1) / 2], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lower": [0, 2], "upper": 1}, ValueError, r"crossed.*lower\[1\] is 2"),
        ({"lower": np.nan}, ValueError, "lower must be a number"),
        ({"upper": np.zeros(3)}, ValueError, r"upper must be .* like x0, array\[2\]"),
        ({"method": "bfgs"}, ValueError, "method must be one of"),
        ({"method": "levenberg-marquardt"}, ValueError, "least_squares"),
        ({"method": "newton", "preconditioner": np.eye(2)}, ValueError, "no use for a precond"),
        ({"preconditioner": np.eye(3)}, ValueError, "must map the 2 unknowns"),
        ({"rtol": 0.0}, ValueError, "rtol"),
        ({"max_steps": 2.5}, TypeError, "max_steps"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ridge.estimator(**options)(Y, ARGS)


def test_bad_data_and_objectives_are_named():
    with pytest.raises(ValueError, match=r"y\[2\] is nan"):
        ridge.estimator()(np.where(np.arange(6) == 2, np.nan, Y), ARGS)
    with pytest.raises(ValueError, match=r"args\[1\] must be a number"):
        ridge.estimator()(Y, (A, np.nan))
    with pytest.raises(ValueError, match="objective is not finite at x0"):
        ridge.estimator()(1e200 * Y, ARGS)
    with pytest.raises(ValueError, match=r"x0 must be shaped like"):
        ridge.estimator()(Y, ARGS, x0=np.zeros(3))
    with pytest.raises(ValueError, match=r"must return a scalar, but returns array\[6\]"):
        ij.Estimator(ridge.residual, np.zeros(2))(Y, A)
    with pytest.raises(TypeError, match="must return real"):
        ij.Estimator(lambda x, y, _: 1j * x.astype(complex), 0.0)(Y)
