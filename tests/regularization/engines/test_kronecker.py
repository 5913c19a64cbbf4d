import jax
import numpy as np
import pytest

import invjax as ij
from tests.oracles import close
from tests.regularization.support import blur, quick, with_deviations


def test_it_agrees_with_the_svd_of_the_whole_matrix(rng):
    factors = blur(3, 3)[0], blur(4, 6)[0], blur(20, 5)[0]
    A = 3.0 * ij.operators.kron(factors[0], ij.operators.kron(*factors[1:]))
    y = A @ (1 + rng.standard_normal(A.in_shape).cumsum(axis=2)) + rng.standard_normal(A.out_shape)
    ours = quick(lambda y: with_deviations.__wrapped__(A, y))(y)
    theirs = with_deviations(A, y)  # The factors are traced here, so the whole matrix is factored.
    assert [type(r[0]._state.solved.kept.engine).__name__ for r in (ours, theirs)] == [
        "Separable",
        "Svd",
    ]
    assert ours[0].success
    for name in ("x", "strength", "order", "dof", "noise_std", "correlation_score"):
        close(getattr(ours[0], name), getattr(theirs[0], name), 1e-6)
    close(np.stack(ours[1:]), np.stack(theirs[1:]), 1e-6)


def test_derivatives_in_the_data_follow_the_chosen_strength(rng):
    A = ij.operators.kron(blur(9, 6)[0], blur(7, 8)[0])
    y, step = A @ np.ones((6, 8)) + 0.1 * rng.standard_normal((9, 7)), rng.standard_normal((9, 7))

    def loss(size):
        fit = ij.regularize(A, y + size * step, order=1)
        return fit.x[2, 3] + fit.std()[1, 1]

    run = quick(jax.value_and_grad(loss))
    (up, _), (_, slope), (down, _) = (run(np.asarray(size)) for size in (1e-5, 0.0, -1e-5))
    np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::invjax.ModelWarning")
def test_a_measured_relaxation_map(reference_data):
    data = np.load(reference_data / "laboratory" / "nmr_t1t2_berea.npz")
    times, y = np.geomspace(0.1, 3000, 50), data["y"].astype(float)
    recovery = 1 - 2 * np.exp(-np.outer(data["tau_ms"], 1 / times))
    decay = np.exp(-np.outer(data["t_ms"], 1 / times))
    fit = ij.regularize(ij.operators.kron(recovery, decay), y, order=0)
    assert (fit.engine, fit.status) == ("spectral", ij.Status.SUCCESS)
    x = np.asarray(fit.x)
    close(recovery.T @ (y - recovery @ x @ decay.T) @ decay, float(fit.strength) * x, 1e-4)
