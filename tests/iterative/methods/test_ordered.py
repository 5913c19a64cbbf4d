"""Ordered subsets and MLEM's mask, against loops over dense blocks."""

import jax
import numpy as np
import pytest

import invjax as ij
from invjax import tomography as tomo
from tests.oracles import central_difference, close

# 11 views, which 3 subsets do not share evenly. Some pixels are seen by only some subsets.
GEOMETRY = tomo.ParallelBeam(np.arange(11) * np.pi / 11, detectors=3, center=-0.4)
LINEAR = tomo.projector(GEOMETRY, (5, 8), model="linear")
STRIPS = tomo.projector(GEOMETRY, (5, 8))
RNG = np.random.default_rng(0)
COUNTS, MASK = RNG.poisson(20, (11, 3)).astype(float), RNG.random((11, 3)) > 0.2
ATTENUATION = ij.operators.diagonal(RNG.uniform(0.5, 1, (11, 3)))
OPERATORS = {
    "linear": LINEAR,
    "stored": STRIPS,
    "composed": 2.0 * (ATTENUATION @ LINEAR @ ij.operators.diagonal(RNG.uniform(1, 2, (5, 8)))),
}


def blocks(A, subsets=3):
    """For each subset in its turn, the measured rows of the matrix and their counts."""
    matrix = np.asarray(A.to_dense()).reshape(11, 3, -1)
    for s in {1: [0], 3: [0, 2, 1]}[subsets]:
        yield matrix[s::subsets][MASK[s::subsets]], COUNTS[s::subsets][MASK[s::subsets]]


def over(a, b, otherwise=0.0):
    return np.where(b > 0, a / np.where(b > 0, b, 1), otherwise)


def solve(A, method, y=COUNTS):
    return ij.iterate(A, np.where(MASK, 0, np.nan) + y, method, x0=1.0, weights=MASK, max_steps=2)


@pytest.mark.parametrize("name", OPERATORS)
def test_os_sart(name):
    x = np.ones(40)
    for a, y in 2 * list(blocks(OPERATORS[name])):
        x = np.maximum(x + 0.8 * over(a.T @ over(y - a @ x, a.sum(1)), a.sum(0)), 0)
    close(solve(OPERATORS[name], ij.SIRT(relaxation=0.8, subsets=3, lower=0.0)).x.ravel(), x, 1e-10)


@pytest.mark.parametrize(("name", "subsets"), [("linear", 3), ("stored", 3), ("stored", 1)])
def test_osem_with_a_mask_and_a_background(name, subsets):
    parts = list(blocks(OPERATORS[name], subsets))
    x = 1.0 * (sum(a.sum(0) for a, _ in parts) > 0)
    for a, y in 2 * parts:
        x = x * over(a.T @ (y / (a @ x + 2)), a.sum(0), 1.0)
    sol = solve(OPERATORS[name], ij.MLEM(background=2.0, subsets=subsets))
    close(sol.x.ravel(), x, 1e-10)
    residual = np.concatenate([y - a @ x - 2 for a, y in parts])
    close(sol.history.residual_norm[2], np.linalg.norm(residual), 1e-10)


@pytest.mark.thorough
def test_a_traced_matrix_and_the_gradient():
    def total(A, y):
        return (solve(A, ij.MLEM(background=2.0, subsets=3), y).x ** 2).sum()

    direction = np.cos(COUNTS)
    gradient = jax.jit(jax.grad(total, argnums=1))(STRIPS, COUNTS)
    expected = central_difference(lambda y: total(STRIPS, y), COUNTS, direction)
    close(np.vdot(gradient, direction), expected, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [ij.SIRT, ij.MLEM])
def test_gcv_stops_sooner_at_as_good_an_image(kind, rng):
    geometry = tomo.ParallelBeam(np.arange(60) * np.pi / 60, detectors=48)
    A, x = (
        tomo.projector(geometry, (48, 48), model="linear"),
        30 * tomo.shepp_logan(48).image((48, 48)),
    )
    y = rng.poisson(A @ x).astype("float32")
    plain, ordered = (ij.iterate(A, y, kind(subsets=n), stop=ij.GCV()) for n in (1, 6))
    assert ordered.success and ordered.x.dtype == np.float32
    assert ordered.step < plain.step / 4
    assert np.linalg.norm(ordered.x - x) < 1.1 * np.linalg.norm(plain.x - x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ij.SIRT(subsets=0), "subsets must be at least 1"),
        (lambda: solve(LINEAR, ij.MLEM(subsets=12)), "only 11 views"),
        (
            lambda: solve(ij.operators.from_function(LINEAR.apply, (5, 8)), ij.SIRT(subsets=2)),
            "subsets=",
        ),
        (
            lambda: ij.iterate(np.eye(2), [1, 2], ij.MLEM(), covariance=np.eye(2), max_steps=1),
            "covariance",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
