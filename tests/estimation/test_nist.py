import functools

import jax
import numpy as np
import pytest

import invjax as ij
from benchmarks.estimation_problems import digits, nist_cases, nist_model


@pytest.mark.parametrize(
    ("size", "count"), [(2, 6), (3, 7), (4, 3), (5, 2), (6, 3), (7, 2), (8, 3), (9, 1)]
)
def test_certified_values_from_both_starts(reference_data, size, count):
    """Problems with as many unknowns are padded with rows of zeros, to share one compilation."""
    cases = {k: c for k, c in nist_cases(reference_data).items() if len(c["certified"]) == size}
    assert len(cases) == count
    formulas = sorted({case["model"] for case in cases.values()})
    rows = max(len(case["y"]) for case in cases.values())

    def residual(b, y, args):
        index, x, weights = args
        models = [functools.partial(nist_model, formula) for formula in formulas]
        return weights * (jax.lax.switch(index, models, b, x) - y)

    @jax.jit
    def fit(start, y, args):
        u = ij.Estimator.least_squares(residual, start).uncertainty(y, args=args)
        return u.x, u.std(), u.success

    for name, case in cases.items():
        m = len(case["y"])
        x = np.reshape(case["x"], (m, -1)).T
        x, y = np.pad(x, [(0, 2 - len(x)), (0, rows - m)], "edge"), np.pad(case["y"], (0, rows - m))
        args = formulas.index(case["model"]), x, 1.0 * (np.arange(rows) < m)
        for start in (case["start1"], case["start2"]):
            b, std, success = fit(np.array(start), y, args)
            assert success and digits(b, case["certified"]) >= 6, name
            std = np.asarray(std) * np.sqrt((rows - size) / (m - size))
            # Lanczos1's residual is rounding, so its deviations are too.
            assert name == "Lanczos1" or digits(std, case["certified_sd"]) >= 4, name
