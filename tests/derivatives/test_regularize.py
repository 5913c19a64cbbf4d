"""`regularize` differentiated in every array that it accepts, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import invjax as ij
from invjax import penalties as pen

pytestmark = pytest.mark.slow
M, N, LEVEL = 18, 9, 100.0
GRID = np.linspace(0, 1, N)
BLUR = np.exp(-((np.linspace(0, 1, M)[:, None] - GRID[None]) ** 2) / 0.03)
D = np.diff(np.eye(N), axis=0)


def arrays(rng):
    """A signal on a large level, with bounds that cut off its top and its bottom."""
    A, weights = BLUR * rng.uniform(0.9, 1.1, BLUR.shape), rng.uniform(0.5, 2, M)
    background = rng.uniform(0.5, 1, M)
    y = A @ (LEVEL + np.sin(6 * GRID)) + background + 0.1 * rng.normal(size=M)
    return {
        "y": y,
        "A": A,
        "weights": weights,
        "J": D,
        "lower": LEVEL - rng.uniform(0.6, 0.8, N),
        "upper": LEVEL + rng.uniform(0.6, 0.8, N),
        "background": background,
        "prior_mean": 0.1 * rng.normal(size=N),
        "x0": LEVEL + 0.1 * rng.normal(size=N),
        "strength": rng.uniform(0.1, 0.3),
    }


def shared(a, *names):
    return {name: a[name] for name in ("weights", "background", "prior_mean", *names)}


BOX = "lower", "upper", "x0"
FITS = {
    "direct": lambda a: ij.regularize(a["A"], a["y"], penalty=a["J"], **shared(a, "strength")),
    "box, chosen": lambda a: ij.regularize(a["A"], a["y"], penalty=a["J"], **shared(a, *BOX)),
    "kinks": lambda a: ij.regularize(
        a["A"], a["y"], penalty=pen.L1(a["J"]), **shared(a, "strength", *BOX)
    ),
    "counts, chosen": lambda a: ij.regularize(
        a["A"],
        a["y"],
        penalty=a["J"],
        noise=ij.noise.Poisson(),
        **shared(a, *BOX) | {"weights": 2e4 * a["weights"]},
    ),
    "function, chosen": lambda a: ij.regularize(
        lambda x: a["A"] @ (LEVEL + jnp.sinh(x - LEVEL)), a["y"], penalty=a["J"], **shared(a, *BOX)
    ),
    "Huber, chosen": lambda a: ij.regularize(
        a["A"], a["y"], penalty=pen.Huber(), **shared(a, *BOX)
    ),
}
THOROUGH = {"function, chosen", "Huber, chosen", "counts, chosen"}


@functools.cache
def program(name):
    def loss(a, mix):
        fit = FITS[name](a)
        numbers = [jnp.log(fit.strength), fit.residual_norm, jnp.cos(GRID) @ fit.x]
        if name != "kinks":  # whose dof are held fixed
            numbers += [fit.dof, jnp.log(fit.noise_std)]
        return mix[: len(numbers)] @ jnp.stack(numbers), (fit.success, fit.x)

    return jax.jit(jax.value_and_grad(loss, has_aux=True))


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.thorough] * (name in THOROUGH)) for name in FITS],
)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**31))
def test_every_derivative_matches_differences(name, seed):
    rng = np.random.default_rng(seed)
    a, mix = arrays(rng), rng.uniform(0.5, 1.5, 5)
    (_, (success, x)), gradient = program(name)(a, mix)
    assert success
    assert name == "direct" or np.any((x == a["lower"]) | (x == a["upper"]))
    for key, value in a.items():
        # The level multiplies a change of either matrix, so their steps are shorter.
        move = rng.normal(size=np.shape(value)) * (1e-8 if key in "AJ" else 1e-6)
        low, high = (program(name)(a | {key: value + h * move}, mix)[0][0] for h in (-1, 1))
        expected, found = (high - low) / 2, np.vdot(gradient[key], move)
        assert abs(found - expected) <= 0.01 * abs(expected) + 1e-9, key
