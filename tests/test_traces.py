import jax
import numpy as np
import pytest

import invjax as ij
from invjax import traces
from tests.oracles import close, kaczmarz

B = np.random.default_rng(0).normal(size=(12, 12)) + np.diag(np.arange(12.0))
SQUARES = np.trace(B @ B.T) + np.trace(B @ B)
VARIANCES = {
    "gaussian": SQUARES,  # eq. 4.3
    "normalized": 12**2 * (SQUARES / 12 - 2 * (np.trace(B) / 12) ** 2) / 14,  # eq. 4.9
    "rademacher": SQUARES - 2 * np.sum(np.diag(B) ** 2),
}


@pytest.mark.parametrize("distribution", VARIANCES)
def test_probes_are_unbiased_with_the_variance_of_the_formula(distribution):
    count, std = 40_000, np.sqrt(VARIANCES[distribution])
    close(traces.probe_std(B, distribution=distribution), std)
    value, error = traces.estimate(B, probes=count, distribution=distribution)
    assert abs(value - np.trace(B)) < 4 * std / np.sqrt(count)
    assert error * np.sqrt(count) == pytest.approx(std, rel=0.03)


def test_the_bound_on_a_normalized_probe():
    assert traces.probe_std(B, distribution="normalized") / 12 <= 2 * np.linalg.norm(B, 2) / 14**0.5


def test_an_image_operator_and_the_derivative():
    def trace(scale):
        return traces.estimate(ij.operators.diagonal(scale * np.ones((3, 4))), probes=2).value

    close(jax.value_and_grad(trace)(0.5), (6.0, 12.0))


def test_theorem_1_holds_for_art_in_simulation(rng):
    m, n = 300, 20
    A = np.exp(-((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)[None, :]) ** 2) / 0.02)
    mean = A @ np.sin(np.linspace(0, 9, n))
    data = mean + rng.normal(size=(4000, m))
    M = np.stack([kaczmarz(A, e, np.zeros(n), 0.02) for e in np.eye(m)], axis=1)
    P, x, loss, gcv, moments = np.zeros((m, m)), np.full((4000, n), 0.3), [], [], []
    for _ in range(40):
        x, P = x + (data - x @ A.T) @ M.T, P + A @ (M - M @ P)
        loss.append(np.mean((x @ A.T - mean) ** 2))
        gcv.append(np.mean((x @ A.T - data) ** 2) / (1 - np.trace(P) / m) ** 2)
        moments.append((np.trace(P), np.sum(P * P)))
    best, chosen = np.argmin(loss), np.argmin(gcv)
    bound = traces.gcv_loss_bound(best=moments[best], chosen=moments[chosen], observations=m)
    assert 0 < best < 39
    assert loss[chosen] / loss[best] <= bound < 1.25


def test_the_loss_bound_by_hand():
    h = (0.1**2 / 0.05 + 0.2 + 0.01) / 0.81
    close(traces.gcv_loss_bound(best=(10, 5), chosen=(10, 5), observations=100), (1 + h) / (1 - h))
    assert traces.gcv_loss_bound(best=(10, 5), chosen=(60, 50), observations=100) == np.inf


def test_a_matrix_that_is_not_square_is_refused():
    with pytest.raises(ValueError, match="B must be square"):
        traces.estimate(np.ones((2, 3)))
