"""Differences on uneven points."""

import math

import jax
import numpy as np
import pytest

import invjax as ij
from invjax.operators import difference
from tests.oracles import central_difference, close

T = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 9))


def by_polynomials(t, order):
    """Each row is the top derivative of the polynomial through `order + 1` neighbours."""
    rows = np.zeros((len(t) - order, len(t)))
    for i, row in enumerate(rows):
        near = slice(i, i + order + 1)
        row[near] = math.factorial(order) * np.linalg.inv(np.vander(t[near] - t[i]))[0]
    return rows


@pytest.mark.parametrize(("order", "t"), [(0, T), (1, T), (2, T), (3, T[::-1])])
def test_it_is_the_derivative_of_the_local_polynomial(order, t):
    D = difference((2, 9, 3), order=order, axis=-2, points=t)
    expected = np.kron(np.kron(np.eye(2), by_polynomials(t, order)), np.eye(3))
    close((D.to_dense(), D.to_scipy().toarray()), (expected, expected), 1e-11)


def test_an_offset_costs_float32_no_digits():
    with jax.enable_x64(False):
        found = difference(9, order=2, points=1.7e9 + 60 * T).to_dense()
    close(found, by_polynomials(60 * T, 2), 1e-6)


def test_it_is_differentiable_in_the_points():
    def loss(t):
        return ((difference(9, order=2, points=t) @ np.cos(T)) ** 2).sum()

    close(jax.jit(jax.grad(loss))(T) @ T**2, central_difference(loss, T, T**2), 1e-6)


def test_as_a_penalty_it_gives_the_ridge_solution():
    J, y = by_polynomials(T, 2), np.cos(T)
    fit = ij.regularize(np.eye(9), y, penalty=difference(9, order=2, points=T), strength=3.0)
    close(fit.x, np.linalg.solve(np.eye(9) + 3 * J.T @ J, y), 1e-9)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([0, 1, 1, 2], r"strictly increasing.*points\[2\] is 1"),
        ([0, 2, 1, 3], r"points\[2\] is 1"),
        ([0, 1, 2], r"points has shape \(3,\)"),
        ([0, 1, np.nan, 3], "points must be finite"),
    ],
)
def test_bad_points_are_named(points, message):
    with pytest.raises(ValueError, match=message):
        difference(4, points=points)
