"""`Estimator` differentiated in every array that it accepts, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import invjax as ij
from invjax._numerics.one_mode.jacobians import by_differences
from invjax._numerics.one_mode.matrix_free import with_differences
from invjax.estimation.errors._intervals import quantile

pytestmark = pytest.mark.slow

COUNT = 14
# The first datum has the weight 0, so the steps of the differences are one-sided.
STEP = 1e-4


def model(x, t):
    return x[0] + x[1] * jnp.exp(-x[2] * t) + x[3] * jnp.sin(3 * t)


def draw(seed, baseline, side):
    """Every array of a fit whose last unknown ends on the bound of that `side`, or on none."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 4, COUNT) + 0.05 * rng.uniform(size=COUNT)
    truth = np.array([baseline, rng.uniform(2, 3), rng.uniform(0.7, 1.3), 0.5])
    lower, upper = truth - 2 - 0.1 * np.arange(4), truth + 2
    lower[2] = 0.1
    if side is not None:
        {"lower": lower, "upper": upper}[side][3] = {"lower": 0.7, "upper": 0.3}[side]
    return {
        "y": np.asarray(model(truth, t)) + 0.05 * rng.normal(size=COUNT),
        "t": t,
        "weights": np.append(0, rng.uniform(0.5, 2, COUNT - 1)),
        "lower": lower,
        "upper": upper,
        "x0": truth + 0.1 * rng.normal(size=4),
        "closure": np.array(0.3),
        "level": np.array(0.1),
    }


def outputs(kind, a):
    """The estimate with the objective or the error bars of the free unknowns, and the success."""

    def residual(x, y, t):
        return jnp.append(model(x, t) - y, a["closure"] * (x[1] - 2))

    def objective(x, y, args):
        t, weights = args
        return jnp.sum(jnp.append(weights, 1) * (jnp.cosh(residual(x, y, t)) - 1))

    box = {"lower": a["lower"], "upper": a["upper"]}
    args, weights = a["t"], {"weights": a["weights"]}
    if kind in ("objective", "matrix-free"):
        # Differences magnify a solve's error by 1 / STEP, and Newton-CG's default leaves 4e-10.
        method, rtol = ("newton", None) if kind == "objective" else ("newton-cg", 1e-13)
        est = ij.Estimator(objective, a["x0"], method=method, rtol=rtol, **box)
        args, weights = (a["t"], a["weights"]), {}
    else:
        loss = {"loss": "cauchy", "scale": a["level"]} if kind == "robust" else {}
        est = ij.Estimator.least_squares(residual, a["x0"], rtol=1e-13, **loss, **box)
    if kind == "error bars":
        found = est.uncertainty(a["y"], ij.noise.Gaussian(a["level"]), args, **weights)
        return jnp.append(found.x, found.std()[:3]), found.success
    found = est(a["y"], args, **weights)
    return jnp.append(found.x, found.value), found.success


@functools.cache
def compiled(kind):
    def with_jacobian(arrays):
        value, pull, success = jax.vjp(functools.partial(outputs, kind), arrays, has_aux=True)
        return value, success, jax.vmap(pull)(jnp.eye(len(value)))[0]

    return jax.jit(with_jacobian)


LONGER = ["objective", "matrix-free", "robust", "error bars"]


@pytest.mark.parametrize(
    "kind", ["squares", *(pytest.param(kind, marks=pytest.mark.thorough) for kind in LONGER)]
)
@settings(max_examples=12, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**16),
    baseline=st.sampled_from([1e4, 0.0]),
    side=st.sampled_from(["lower", "upper", None]),
)
def test_the_derivative_in_each_array_matches_differences(kind, seed, baseline, side):
    arrays, run = draw(seed, baseline, side), compiled(kind)
    value, success, jacobian = run(arrays)
    assert success and (side is None or value[3] == arrays[side][3])
    for name, array in arrays.items():
        direction = np.random.default_rng(seed).uniform(-1, 1, array.shape)
        direction = np.where(array == 0, 1, direction)
        near, far = (run(arrays | {name: array + k * STEP * direction})[0] for k in (1, 2))
        expected = (4 * (near - value) - (far - value)) / (2 * STEP)
        found = np.tensordot(jacobian[name], direction, array.ndim)
        assert_allclose(found, expected, atol=1e-6 + 1e-4 * np.abs(expected).max(), err_msg=name)


def test_the_weight_of_a_missing_datum_spoils_no_other_derivative():
    def mean(weights):
        est = ij.Estimator.least_squares(lambda x, y, _: x - y, 0.0)
        return est(np.array([1.0, 3.0, 8.0, np.nan]), weights=weights).x

    assert_allclose(jax.grad(mean)(np.array([1.0, 1.0, 0.0, 0.0])), [-0.5, 0.5, 3, 0])


@pytest.mark.thorough
def test_an_answer_that_depends_on_its_start_has_no_derivative_of_zero_in_it():
    est = ij.Estimator(lambda x, y, _: (jnp.sum(x) - y) ** 2, np.zeros(2), method="newton-cg")
    assert np.isnan(jax.grad(lambda x0: est(1.0, x0=x0).x[0])(np.array([0.3, 0.1]))).all()


def test_students_quantile_has_derivatives_in_the_level():
    def width(level):
        return quantile(level, jnp.array(5.0))

    low, mid, high = scipy.stats.t.ppf((1 + 0.9 + np.array([-STEP, 0, STEP])) / 2, 5)
    slope, bend = jax.jit(jax.value_and_grad(jax.grad(width)))(0.9)
    assert_allclose(
        [slope, bend], [(high - low) / 2 / STEP, (high - 2 * mid + low) / STEP**2], 1e-5
    )


@pytest.mark.parametrize("baseline", [0.0, 1e7])
def test_differences_that_leap_over_a_peak_are_not_a_number(baseline):
    def peak(arrays):
        return arrays[0] * jnp.exp(-((arrays[1] - baseline) ** 2))

    arrays = [jnp.ones(1), jnp.full(1, baseline + 0.5)]
    dense = by_differences(peak, (1,), arrays)[0][0]
    free = jax.jvp(
        lambda a: with_differences(a, function=peak, gradient=False),
        [arrays],
        [[0 * arrays[0], arrays[0]]],
    )[1]
    assert_allclose([dense, free], np.nan if baseline else -np.exp(-0.25), rtol=1e-7)
