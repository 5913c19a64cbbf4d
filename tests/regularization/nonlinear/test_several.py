"""Several strengths of a fit that is not linear in the data, against a search on dense algebra."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import invjax as ij
from invjax import penalties as pen

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::invjax.ModelWarning")]
M, N = 40, 16
GRID = np.linspace(0, 1, N)
A = np.exp(-((np.linspace(0, 1, M)[:, None] - GRID[None]) ** 2) / 0.01)
Y = A @ np.exp(-((GRID - 0.4) ** 2) / 0.02) + 0.05 * np.random.default_rng(1).normal(size=M)
# The last pulls the peak itself towards 0, which can only harm.
PENALTIES = [
    np.diff(np.eye(N), 2, axis=0),
    np.eye(N)[GRID > 0.7],
    np.eye(N)[abs(GRID - 0.4) < 0.15],
]


def gcv(u):
    rows = np.vstack([np.exp(a / 2) * J for a, J in zip(u, PENALTIES, strict=True)])
    x = scipy.optimize.nnls(np.vstack([A, rows]), np.r_[Y, np.zeros(len(rows))])[0]
    dof = np.trace(A @ np.linalg.solve(A.T @ A + rows.T @ rows, A.T))
    return np.log(M * np.sum((Y - A @ x) ** 2) / (M - dof) ** 2)


def test_the_strengths_are_the_rules_minimum_and_a_useless_one_is_idle():
    fit = ij.regularize(A, Y, penalty=PENALTIES, lower=0.0)
    best = scipy.optimize.minimize(gcv, np.zeros(3), method="Nelder-Mead")
    assert gcv(np.log(fit.strength)) < best.fun + 0.02 / M
    assert list(fit.idle) == [False, False, True]
    assert "trial" in ij.plot.criterion(fit).axes[0].get_xlabel()


@pytest.mark.thorough
def test_two_chosen_strengths_have_derivatives(rng):
    @jax.jit
    @jax.value_and_grad
    def total(y):
        fit = ij.regularize(A, y, penalty=PENALTIES[:2], lower=0.0)
        return jax.numpy.log(fit.strength).sum() + GRID @ fit.x

    move = rng.normal(size=M)
    low, high = (total(Y + h * move)[0] for h in (-1e-4, 1e-4))
    assert_allclose(total(Y)[1] @ move, (high - low) / 2e-4, rtol=0.01)


@pytest.mark.thorough
def test_two_penalties_with_kinks_come_near_their_best_strengths(rng):
    # Rows that are flat between rare jumps, and columns that are not: one strength suits neither.
    truth = np.float32(np.repeat(rng.normal(size=(32, 4)), 8, axis=1))
    y = np.float32(rng.normal(truth, 0.3))
    penalty = [pen.TotalVariation(axes=0), pen.TotalVariation(axes=1)]
    fit = ij.regularize(ij.operators.identity(y.shape), y, penalty=penalty)
    assert fit.strength[1] > 5 * fit.strength[0]
    pairs = np.float32([[a, b] for a in (1e-3, 0.03, 0.1) for b in (0.4, 0.6, 0.9, 1.3)])
    best = min(np.linalg.norm(fit.refit(strength=pair).x - truth) for pair in pairs)
    assert 20 * np.log10(np.linalg.norm(fit.x - truth) / best) < 0.4
