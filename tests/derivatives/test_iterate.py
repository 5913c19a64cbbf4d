"""`iterate` differentiated in every array that it accepts, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import invjax as ij
from tests.oracles import central_difference, close

ROWS, COLUMNS, BASELINE = 12, 5, 100.0


def bounds(a):
    return {"lower": a["lower"], "upper": a["upper"]}


def relaxed(kind, scale=1.0, **options):
    return lambda a: kind(relaxation=scale * a["relaxation"], **bounds(a), **options)


def floored(kind):
    return lambda a: kind(relaxation=a["relaxation"], floor=a["floor"], **bounds(a))


def own_step(a):
    return ij.Stationary(lambda A, y, x: x + 0.05 * a["relaxation"] * (A.T @ (y - A @ x)))


COMMON, BOUNDED = "matrix y x0 weights", "matrix y x0 weights lower upper"
# Each method from a dictionary of arrays, and the names of those that its iterate depends on.
METHODS = {
    "ART": (floored(ij.ART), f"{BOUNDED} relaxation floor"),
    "Landweber": (lambda a: ij.Landweber(**bounds(a)), BOUNDED),  # its relaxation depends on A
    "OS-SART": (relaxed(ij.SIRT, subsets=2), f"{BOUNDED} relaxation"),
    "OSEM": (
        lambda a: ij.MLEM(background=a["background"], subsets=3, **bounds(a)),
        "matrix y x0 lower upper background",
    ),
    "CGLS": (
        lambda a: ij.CGLS(damping=a["damping"], preconditioner=a["inverse"] @ a["inverse"].T),
        "matrix y x0 covariance damping inverse",
    ),
    "Cimmino": (floored(ij.Cimmino), f"{BOUNDED} relaxation floor"),
    "CAV": (lambda a: ij.CAV(**bounds(a)), "matrix y x0 lower upper"),
    "DROP": (relaxed(ij.DROP), "matrix y x0 lower upper relaxation"),
    "SIRT": (relaxed(ij.SIRT), "matrix y covariance lower upper relaxation"),
    "MLEM": (
        lambda a: ij.MLEM(background=a["background"], **bounds(a)),
        "matrix y lower upper background",
    ),
    "Jacobi": (
        lambda a: ij.CGLS(preconditioner="jacobi", damping=a["damping"]),
        f"{COMMON} damping",
    ),
    "Gauss-Seidel": (lambda a: ij.CGLS(preconditioner="gauss-seidel"), COMMON),
    "own step": (own_step, f"{COMMON} relaxation"),
}
QUICK = ("ART", "Landweber", "OS-SART", "OSEM", "CGLS")


def arrays(rng, baseline):
    """A problem whose unknowns lie on a baseline, with an active bound on each side."""
    matrix = rng.uniform(0.05, 0.3, (ROWS, COLUMNS)) + np.tile(np.eye(COLUMNS), (3, 1))[:ROWS]
    matrix *= rng.uniform(0.5, 1, (ROWS, 1))
    x = baseline + rng.uniform(1, 2, COLUMNS)
    lower, upper = np.full(COLUMNS, 0.1), x + 50
    lower[0], upper[1] = x[0] + 3, x[1] - 0.8
    mixing = np.eye(ROWS) + 0.02 * rng.normal(size=(ROWS, ROWS))
    return {
        "matrix": matrix,
        "y": matrix @ x + rng.uniform(0, 0.5, ROWS),
        "x0": x + rng.uniform(-0.5, 0.5, COLUMNS),
        "weights": rng.uniform(0.5, 1, ROWS),
        "covariance": mixing,  # its root
        "lower": lower,
        "upper": upper,
        "background": rng.uniform(0.1, 0.3, ROWS),
        "relaxation": np.array(rng.uniform(0.5, 0.9)),
        "floor": np.array(0.9),
        "damping": np.array(rng.uniform(0.1, 0.3)),
        "inverse": np.eye(COLUMNS) + 0.1 * rng.normal(size=(COLUMNS, COLUMNS)),
    }


@functools.cache
def value_and_gradient(name):
    def loss(a):
        noise = {"weights": a.get("weights")}
        if "covariance" in a:
            noise = {"covariance": a["covariance"] @ a["covariance"].T}
        start = a.get("x0", "uniform")
        sol = ij.iterate(a["matrix"], a["y"], METHODS[name][0](a), x0=start, max_steps=3, **noise)
        return jnp.vdot(jnp.arange(1.0, COLUMNS + 1), jnp.sin(sol.x / 3))

    return jax.jit(jax.value_and_grad(loss))


def check(name, at, rng):
    function = value_and_gradient(name)
    value, gradient = function(at)
    assert np.isfinite(value)
    for moved in at:
        direction = {
            key: (key == moved) * (a != 0) * rng.normal(size=a.shape) for key, a in at.items()
        }
        expected = central_difference(lambda a: function(a)[0], at, direction, step=1e-7)
        found = np.vdot(gradient[moved], direction[moved])
        assert expected != 0, f"{moved} has no effect, so it is not tested"
        assert found == pytest.approx(float(expected), rel=1e-4, abs=1e-5), moved


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.thorough) for n in METHODS]
)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**16), baseline=st.sampled_from([0.0, BASELINE]))
def test_the_gradient_in_every_array(name, seed, baseline):
    rng = np.random.default_rng(seed)
    everything = arrays(rng, baseline)
    check(name, {key: everything[key] for key in METHODS[name][1].split()}, rng)


@pytest.mark.slow
def test_the_gradient_of_subsets_that_are_relaxed_for_few_counts(rng):
    everything = arrays(rng, 0.0)
    everything["y"] = np.array([0.0, 1, 2, 0, 1, 3, 0, 5, 1, 0, 7, 2])  # one subset is empty
    everything["upper"][1] = 0.2
    check("OSEM", {key: everything[key] for key in METHODS["OSEM"][1].split()}, rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"stop": ij.Tolerance()}, pytest.param({"max_steps": 9}, marks=pytest.mark.thorough)],
    ids=["rule", "steps"],
)
def test_data_that_cgls_solves_at_once_have_the_derivative_of_the_solution(options, rng):
    weights = rng.normal(size=4)

    @jax.jit
    @jax.grad
    def found(at):
        return weights @ ij.iterate(*at, ij.CGLS(), **options).x

    @jax.grad
    def expected(at):  # The system is wide, so A'A is singular.
        return weights @ at[0].T @ jnp.linalg.solve(at[0] @ at[0].T, at[1])

    diagonal = np.eye(3, 4) * np.array([[1.0], [2], [3]])
    for at in [
        (np.eye(3, 4), rng.normal(size=3)),
        (diagonal, np.eye(3)[1]),
        (diagonal, np.zeros(3)),
    ]:
        close(ravel_pytree(found(at))[0], ravel_pytree(expected(at))[0], 1e-10)


@pytest.mark.slow
def test_the_gradient_of_a_converged_solve_with_columns_in_other_units(rng):
    matrix, units, weights = rng.normal(size=(300, 60)), np.logspace(0, 8, 60), rng.normal(size=60)
    A, method = np.float32(matrix * units[None]), ij.CGLS(preconditioner="jacobi")

    def loss(y):
        return np.float32(weights * units) @ ij.iterate(A, y, method, max_steps=99).x

    found = jax.jit(jax.grad(loss))(np.float32(rng.normal(size=300)))
    close(found, weights @ np.linalg.pinv(matrix), 1e-4)


@pytest.mark.thorough
def test_the_hessian_of_a_damped_solve_at_the_identity(rng):
    y = rng.normal(size=3)

    def found(A):
        return jnp.sum(ij.iterate(A, y, ij.CGLS(damping=0.5), stop=ij.Tolerance()).x ** 3)

    def expected(A):
        return jnp.sum(jnp.linalg.solve(A.T @ A + jnp.eye(3) / 4, A.T @ y) ** 3)

    close(jax.jit(jax.hessian(found))(np.eye(3)), jax.hessian(expected)(np.eye(3)), 1e-10)


def test_a_step_function_keeps_its_infinite_bounds():
    upper = jnp.array([jnp.inf, 0.1])
    method = ij.Stationary(lambda A, y, x: jnp.minimum(x + (y - A @ x) / 2, upper))
    value, gradient = jax.value_and_grad(
        lambda y: ij.iterate(np.eye(2), y, method, max_steps=2).x.sum()
    )(np.ones(2))
    close((value, gradient), (0.85, np.array([0.75, 0])))


def test_a_diagnostic_has_no_false_derivative_even_where_x_has_none():
    def criterion(y, noise_std):  # The rule stops at the start.
        rule = ij.Discrepancy(noise_std=noise_std)
        return ij.iterate(np.eye(2), y, ij.Landweber(), stop=rule, max_steps=2).history.criterion[0]

    at = (np.array([1.0, 2]), np.array(9.0))
    assert all(np.isnan(part).all() for part in jax.grad(criterion, (0, 1))(*at))
    assert np.isnan(jax.jvp(criterion, at, (np.array([1.0, -1]), np.zeros(())))[1])
