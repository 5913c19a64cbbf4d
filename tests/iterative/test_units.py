"""In other units a solve gives the same answer, or says that the digits ran out."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from tests.oracles import close

_rng = np.random.default_rng(0)
MATRIX = np.eye(24, 6) + 0.3 * _rng.random((24, 6))
DATA = np.abs(MATRIX @ np.arange(1.0, 7) + 0.2 * _rng.normal(size=24))

# From the factors on y and on A, a method and a rule. And whether the method squares A's entries.
CASES = {
    "ART": (lambda s, a: (ij.ART(relaxation=0.2), ij.GCV(patience=1)), True),
    "Landweber": (lambda s, a: (ij.Landweber(), ij.Tolerance(rtol=1e-3)), True),
    "DROP": (lambda s, a: (ij.DROP(lower=0.0), ij.Discrepancy(noise_std=0.3 * s)), True),
    "SIRT": (lambda s, a: (ij.SIRT(), ij.Discrepancy(noise_std=0.3 * s)), False),
    "MLEM": (lambda s, a: (ij.MLEM(background=0.1 * s), ij.GCV(patience=1)), False),
    "CGLS": (lambda s, a: (ij.CGLS(), ij.FTest(delay=1, eta=1e-3)), False),
    "damped": (lambda s, a: (ij.CGLS(damping=0.1 * a), ij.GCV(patience=1)), True),
    "Jacobi": (
        lambda s, a: (ij.CGLS(preconditioner="jacobi"), ij.ChiSquared(noise_std=0.2 * s, delay=1)),
        True,
    ),
}


@functools.cache
def solver(name, dtype):
    @jax.jit
    def solve(s, a):
        method, rule = CASES[name][0](s, a)
        A, y = a * jnp.asarray(MATRIX, dtype), s * jnp.asarray(DATA, dtype)
        return ij.iterate(A, y, method, stop=rule, max_steps=400)

    return lambda s, a: solve(dtype(s), dtype(a))


def check(name, dtype, s, a):
    """Whether the solve succeeded. If it did, it must be the transformed answer.

    If not, it must give the reason and no answer.
    """
    expected, found = solver(name, dtype)(1, 1), solver(name, dtype)(s, a)
    assert expected.success
    if found.success:
        close(np.float64(found.x) / s * a, expected.x, 1e-3)
        if expected.noise_std is not None:
            close(np.float64(found.noise_std) / s, expected.noise_std, 1e-3)
    else:
        assert found.status in (ij.Status.OUT_OF_DIGITS, ij.Status.NON_FINITE_INPUT)
        assert np.isnan(found.x).all()
    return bool(found.success)


@pytest.mark.parametrize("name", CASES)
def test_extreme_units_in_float32(name):
    for s in (1e-30, 1e-19, 1e19, 1e30):
        assert check(name, np.float32, s, 1)
    squares_entries = CASES[name][1]
    for a in (1e-14, 1e14, 1e-19, 1e19):
        in_range = 1e-15 < a < 1e15 or not squares_entries
        for s in (1, a):
            assert check(name, np.float32, s, a) == in_range


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.thorough)]
)
@given(powers=st.tuples(*[st.floats(-0.95, 0.95)] * 2))
def test_any_units_give_the_transformed_answer_or_no_success(name, dtype, powers):
    s, a = float(np.finfo(dtype).max) ** np.array(powers)
    assert check(name, dtype, s, a) or max(map(abs, powers)) > 0.2


def test_the_status_names_the_cause():
    with pytest.warns(ij.SolveWarning, match="OUT_OF_DIGITS.*float64"):
        ij.iterate(np.float32(1e-25 * MATRIX), np.float32(DATA), ij.Landweber(), max_steps=3)


def test_a_column_of_data_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"y has shape \(24, 1\).*pass y.reshape\(24\)"):
        ij.iterate(MATRIX, DATA[:, None], ij.CGLS(), max_steps=3)


def test_a_trace_that_is_not_a_number_is_no_success():
    def step(A, y, x):  # The derivative of the norm is NaN at the start, 0.
        return x + 0.05 * (A.T @ (y - A @ x)) - 1e-3 * jnp.linalg.norm(x)

    with pytest.warns(ij.SolveWarning, match="BREAKDOWN"):
        ij.iterate(MATRIX, DATA, ij.Stationary(step), stop=ij.GCV())


@pytest.mark.parametrize(
    ("first", "baseline", "preconditioner"),
    # The last matrix has a condition number of 5e6, which is too much for float32 without Jacobi.
    [(1990, 0, None), (1990, 0, "jacobi"), (6563, 1013, "jacobi")],
)
def test_the_default_tolerance_finds_a_line_far_from_the_origin(first, baseline, preconditioner):
    t = np.arange(30.0)
    y = np.float32(baseline + 0.5 * t + 0.1 * np.cos(7 * t))
    A = np.float32(np.stack([np.ones(30), first + t], axis=1))
    x = ij.iterate(A, y, ij.CGLS(preconditioner=preconditioner), stop=ij.Tolerance()).x
    # The slope's own standard error is 0.3 %.
    assert x[1] == pytest.approx(np.polyfit(t, y, 1)[0], rel=0.003)


@pytest.mark.parametrize("rule", [ij.Tolerance(), ij.GCV()])
def test_cgls_does_not_succeed_with_a_column_lost_in_rounding(rule, rng):
    unscaled = rng.normal(size=(50, 3)).astype("float32")
    y = rng.normal(unscaled.sum(axis=1), 0.01).astype("float32")
    sizes = np.float32([[1, 1e2, 1e4], [1, 1e5, 1e10]])
    both = jax.vmap(lambda A: ij.iterate(A, y, ij.CGLS(), stop=rule))(unscaled * sizes[:, None])
    assert list(both.status) == [ij.Status.SUCCESS, ij.Status.OUT_OF_DIGITS]
    np.testing.assert_allclose(both.x[0] * sizes[0], np.linalg.lstsq(unscaled, y)[0], rtol=1e-3)
