from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import invjax as ij


@pytest.fixture(scope="session")
def small():
    """A noisy, non-negative 30 x 16 blur with an empty row and an empty column."""
    rng = np.random.default_rng(3)
    distance = np.linspace(0, 1, 30)[:, None] - np.linspace(0, 1, 16)[None, :]
    matrix = (
        np.exp(-(distance**2) / 0.02) * (np.abs(distance) < 0.3) * rng.uniform(0.9, 1, (30, 16))
    )
    matrix[7], matrix[:, 4] = 0, 0
    x = np.maximum(np.sin(np.linspace(0, 8, 16)), 0)
    y = np.abs(matrix @ x + 0.1 * rng.normal(size=30))
    return SimpleNamespace(matrix=matrix, A=ij.as_operator(scipy.sparse.csr_array(matrix)), y=y)
