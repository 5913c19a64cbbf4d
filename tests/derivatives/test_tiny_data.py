"""Data near the ends of float32 give the derivative of a straight line's fit, or else NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::invjax.ModelWarning")]
T = np.linspace(0, 1, 20, dtype=np.float32)
A = np.c_[T, T**0]
Y = np.float32(np.random.default_rng(0).normal(2 * T + 1, 0.1))
START = np.zeros(2, np.float32)
# Each fit, and the strength of its ridge penalty.
FITS = {
    "squares": (ij.Estimator.least_squares(lambda p, y, _: A @ p - y, START), 0),
    "objective": (ij.Estimator(lambda p, y, _: jnp.sum((A @ p - y) ** 2), START), 0),
    "function": (lambda y: ij.regularize(lambda p: A @ p, y, strength=0.1, x0=START), 0.1),
    "bounded": (lambda y: ij.regularize(A, y, strength=0.1, lower=0.0), 0.1),
}


@pytest.mark.parametrize("name", FITS)
def test_a_gradient_is_right_or_not_a_number(name):
    fit, strength = FITS[name]
    expected = np.linalg.solve(np.float64(A.T @ A) + strength * np.eye(2), A.T)[0]
    slope = jax.jit(jax.grad(lambda y, factor: factor * fit(y).x[0]))
    for unit in np.float32([1, 1e-6, 1e-10, 1e-13, 1e-16, 1e-20, 1e-25]):
        # A loss that is x itself, one like its square, and one that is free of units.
        for factor in (unit**0, max(unit, 1e-33 / unit), 1 / unit):
            found = np.float64(slope(unit * Y, np.float32(factor))) / factor
            may_be_nan = unit < 1e-11 and factor <= 1 and name != "bounded"
            if not (may_be_nan and np.isnan(found).all()):
                np.testing.assert_allclose(found, expected, atol=1e-3, err_msg=f"{unit} {factor}")


def test_a_small_change_of_huge_data_is_not_lost():
    fit, _ = FITS["squares"]
    push = jax.jit(lambda y, change: jax.jvp(lambda y: fit(y).x, (y,), (change,))[1])
    huge = np.float32(1e22) * Y
    np.testing.assert_allclose(push(huge, huge) / 1e22, np.polyfit(T, Y, 1), rtol=1e-4)
    assert np.isnan(push(huge, Y)).all()
