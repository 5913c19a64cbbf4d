import jax
import numpy as np
import pytest

import invjax as ij
from invjax.regularization.direct import _answer
from tests.oracles import close
from tests.regularization.support import blur, differences, quick, tikhonov

A, Y = blur(8, 6)
J = differences(6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones(8)}, "weights must be finite and at least 0"),
        ({"covariance": -np.eye(8)}, "covariance must be positive definite"),
        ({"prior_covariance": -np.eye(6)}, "positive semidefinite"),
        ({"strength": -1.0}, "strength must be finite and at least 0"),
        ({"strength": [1.0, 2.0]}, "one for each penalty"),
        ({"strength": ij.GCV}, "Call it"),
        ({"strength": ij.Tolerance(rtol=0.1)}, "cannot choose a strength"),
        ({"strength": ij.GCV(patience=3)}, "applies to iterate only"),
        ({"penalty": differences(5)}, r"penalty takes shape \(5,\)"),
        ({"penalty": []}, "empty list"),
        ({"penalty": J, "weights": 1j}, "weights is complex"),
        ({"penalty": J, "order": 1}, "takes the place of a penalty"),
        ({"penalty": J, "prior_covariance": np.eye(6)}, "only one of"),
        ({"penalty": [J, J], "strength": ij.LCurve()}, "chooses one strength"),
        ({"method": "tsvd"}, "must be a filter"),
        ({"method": ij.Clipped(), "order": 1}, "does not apply to Clipped"),
        ({"method": ij.Clipped(), "strength": ij.GML()}, "has no likelihood"),
        ({"method": ij.IteratedTikhonov(max_norm=1.0)}, "needs a number as strength"),
        ({"engine": "svd"}, "engine must be one of"),
        ({"engine": "spectral", "probes": 4}, "do not apply to the exact"),
        ({"engine": "sparse"}, "cannot choose the order"),
        ({"engine": "sparse", "penalty": J, "strength": ij.LCurve()}, "needs a spectrum"),
        ({"engine": "matrix-free", "method": ij.TruncatedSVD()}, "cannot apply TruncatedSVD"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ij.regularize(A, Y, **options)


def test_a_column_of_data_does_not_broadcast():
    with pytest.raises(ValueError, match=r"y has shape \(8, 1\), but must have shape \(8,\)"):
        ij.regularize(A, Y[:, None])


def test_faults_that_only_the_solve_can_see():
    ones = np.ones(8)
    with pytest.raises(ValueError, match="common null vector"):
        ij.regularize(A - A.mean(axis=1, keepdims=True), Y, penalty=J, weights=ones)
    with pytest.raises(ValueError, match="Too few data for GML: y has 2 of non-zero weight"):
        ij.regularize(A, Y, penalty=J, weights=1.0 * (np.arange(8) < 2))
    with pytest.warns(ij.SolveWarning, match="NO_SIGNAL"):
        ij.regularize(A, 0 * Y, penalty=J, weights=ones)


@pytest.mark.parametrize("engine", ["sparse", "matrix-free"])
def test_every_engine_sees_a_common_null_vector(engine):
    D = ij.operators.difference(9)
    status = quick(lambda y: ij.regularize(D, y, penalty=D, strength=1.0, engine=engine).status)
    assert status(Y) == ij.Status.SINGULAR_HESSIAN


def test_a_sweep_compiles_once_and_zero_data_succeed(monkeypatch):
    traces, scaled = [], _answer.scaled
    monkeypatch.setattr(_answer, "scaled", lambda *args: traces.append(1) or scaled(*args))
    for strength in (0.1, 0.2, 0.3):
        fit = ij.regularize(A[:7], Y[:7], strength=strength)
        close(fit.x, tikhonov(A[:7], Y[:7], strength * np.eye(6))[0], 1e-10)
    zero = ij.regularize(A[:7], np.zeros(7), strength=0.1)
    assert zero.success
    assert not zero.x.any()
    assert len(traces) == 1


def test_refit_and_picard_reuse_the_factorization():
    weights = np.arange(8.0)
    root = np.sqrt(weights)

    def again(fit, y):
        return fit.refit(y, strength=0.5).x, fit.picard()

    fit = quick(ij.regularize)(A, Y, weights=weights, strength=0.1)
    x, picard = quick(again)(fit, Y[::-1].copy())
    close(x, tikhonov(root[:, None] * A, root * Y[::-1], 0.5 * np.eye(6))[0], 1e-10)
    U, values, _ = np.linalg.svd(root[:, None] * A, full_matrices=False)
    close(picard, [values, np.abs(root * Y @ U), values**2 / (values**2 + 0.1)], 1e-10)
    assert "svd" not in str(jax.make_jaxpr(again)(fit, Y))
