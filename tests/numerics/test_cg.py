import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from invjax import Status
from invjax._numerics.linear.cg import cg

SECOND_DIFFERENCE = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1)
EYE = np.eye(10)


@jax.jit
def solve(matrix, b, inverse=EYE, max_steps=50):
    return cg(
        lambda v: matrix @ v, b, rtol=1e-12, max_steps=max_steps, precondition=lambda v: inverse @ v
    )


@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200, 0.0])
def test_the_second_difference_matrix_at_any_scale(scale):
    result = solve(SECOND_DIFFERENCE, scale * EYE[0], EYE, 50)
    assert result.code == Status.SUCCESS
    assert_allclose(result.x, scale * np.arange(10, 0, -1) / 11, rtol=1e-12)


def test_an_exact_preconditioner_takes_one_step():
    assert solve(SECOND_DIFFERENCE, EYE[0], np.linalg.inv(SECOND_DIFFERENCE), 50).steps == 1


@pytest.mark.parametrize(
    ("matrix", "inverse", "max_steps", "status"),
    [
        (SECOND_DIFFERENCE, EYE, 3, Status.LINEAR_SOLVE_FAILED),
        (SECOND_DIFFERENCE - EYE, EYE, 50, Status.INDEFINITE_HESSIAN),
        (np.diag(np.arange(10.0)), EYE, 50, Status.SINGULAR_HESSIAN),
        (SECOND_DIFFERENCE, -EYE, 50, Status.INDEFINITE_PRECONDITIONER),
        (np.nan * EYE, EYE, 50, Status.BREAKDOWN),
    ],
)
def test_failures_have_their_status(matrix, inverse, max_steps, status):
    assert solve(matrix, np.ones(10), inverse, max_steps).code == status
