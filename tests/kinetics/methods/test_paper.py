"""Negoita and Renaut (2005): their tables, their theorems and their remarks."""

import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from invjax import Status
from invjax import kinetics as kin
from invjax.problems import tracer_test
from invjax.studies.negoita_renaut import paper_fit

pytestmark = pytest.mark.filterwarnings("ignore::invjax.SolveWarning")

METHODS = {
    "GLLS": kin.GLLS(steps=120, history=True),
    "GN": kin.GaussNewton(steps=25, history=True),
}


@pytest.fixture(scope="module")
def published(reference_data):
    return json.loads((reference_data / "glls_reference.json").read_text())


@functools.cache
def history(test, case, name, as_printed=True):
    if name == "AGN":
        # A little past the last row of each table.
        rtol = {(1, 2): 8e-5, (3, 3): 8e-5}.get((test, case), 8e-4)
        method = kin.AlternatingGaussNewton(rtol=rtol, history=True)
    else:
        method = METHODS[name]
    found = paper_fit(test, case, method, as_printed=as_printed).history
    return type(found)(*map(np.asarray, found))


def theta_of(fit):
    return np.array([fit.params[name] for name in fit.free])


@pytest.mark.thorough
@pytest.mark.parametrize("reading", ["plain", "best"])
def test_every_row_of_the_tables(published, reading):
    assert len(published["table_rows"]) == 64
    for row in published["table_rows"]:
        name = row["method"].replace("LS", "GLLS") if row["K"] == 0 else row["method"]
        found = history(row["test"], row["case"], name, reading == "plain")
        atol = row[f"atol_{reading}"]
        np.testing.assert_allclose(found.theta[row["K"]], row["theta_target"], 0, atol, err_msg=row)
        if reading == "best" and "c_at_previous_iterate_best" in row:
            expected = row["c_at_previous_iterate_best"]
            np.testing.assert_allclose(found.criterion[row["K"] - 1], expected, 0.01, err_msg=row)


def test_the_stopping_measure_and_the_linear_rate_of_alternation():
    method = kin.AlternatingGaussNewton(rtol=1e-3, history=True)
    found = paper_fit(1, 3, method, as_printed=False)
    assert found.steps_taken == 171  # table 4
    assert 0.97 < found.history.rate[100] < 1
    np.testing.assert_allclose(found.history.rate[100:170], found.history.rate[100], rtol=2e-3)


def test_gauss_newton_meets_a_rank_deficient_step_where_the_paper_does():
    assert paper_fit(2, 3, METHODS["GN"]).status == Status.RANK_DEFICIENT


def test_the_true_jacobian_converges_quickly_to_the_minimum():
    found = kin.fit(*tracer_test(3, 1)[:4], method=kin.GaussNewton())
    assert found.success
    assert found.steps_taken < 10
    np.testing.assert_allclose(theta_of(found), tracer_test(3, 1).theta, rtol=1e-6)


def test_the_damped_method_reaches_the_listed_residuals(published):
    for case in published["minimisers"]:
        problem = tracer_test(case["test"], case["case"])
        np.testing.assert_allclose(problem.curve, case["y"], atol=1e-11)
        listed = case.get("other_local_minimum") or case["global"] or case["infimum"]
        norm = np.sqrt(kin.fit(*problem[:4]).rss)
        assert norm <= listed["residual_norm"] * (1 + 1e-6) + 1e-12, (case["test"], case["case"])


def _root_form(problem, alpha):
    """The paper's Phi, Psi, H, V and d lambda / d alpha, by quadrature at distinct roots."""
    minutes, roots = np.asarray(problem.frames.start) / 60, np.roots([1, *-alpha])
    nodes, weights = np.polynomial.legendre.leggauss(30)
    half = np.diff(minutes)[:, None] / 2
    s, ds = (minutes[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
    lag = np.maximum(minutes[:, None] - s, 0)
    slope = 2 * roots - alpha[0]
    kernel = np.exp(roots[:, None, None] * lag) * (lag > 0) * ds / slope[:, None, None]
    u = 28.0975 * (np.exp(-0.857642 * s) - np.exp(-1.21986 * s))
    y = CubicSpline(minutes, problem.curve)(s)
    vandermonde = np.vander(roots)
    return (kernel @ u).T, (kernel @ y).T, (kernel * lag @ u).T, vandermonde, vandermonde.T / slope


@pytest.mark.parametrize(("test", "case"), [(1, 2), (1, 3), (2, 3), (3, 3)])
def test_theorems_on_fixed_points(test, case):
    problem, theta = tracer_test(test, case), history(test, case, "GLLS").theta[-1]
    phi, psi, h, vandermonde, root_slopes = _root_form(problem, theta[:2])
    y, beta = np.asarray(problem.curve), theta[2:]
    s = phi @ np.linalg.lstsq(phi, y)[0] - y

    # Theorem 2.3, equations 36 and 37.
    np.testing.assert_allclose(beta, np.linalg.lstsq(phi @ vandermonde, y)[0], rtol=1e-7)
    assert np.linalg.norm(psi.T @ s) < 1e-8 * np.linalg.norm(psi) * np.linalg.norm(s)

    # Theorem 2.4: the cost is flat in beta, but its slope in alpha is this, which is not 0.
    def cost(theta):
        p = dict(zip(problem.model.parameters, jnp.asarray(theta), strict=True))
        return np.sum((kin.simulate(problem.model, p, *problem[2:4]) - y) ** 2) / 2

    slope = np.array([(cost(theta + d) - cost(theta - d)) / 2e-8 for d in 1e-8 * np.eye(4)])
    expected = (root_slopes * (vandermonde @ beta)) @ (h.T @ s)
    np.testing.assert_allclose(slope, [*expected, 0, 0], atol=3e-3 * np.abs(expected).max())
    assert np.abs(expected).max() > 1e-5


@pytest.mark.thorough
def test_third_order_with_unknown_initial_conditions():
    model = kin.LinearSystem(3, initial_conditions=True)
    theta = [*-np.poly([-0.05, -0.3 + 0.4j, -0.3 - 0.4j])[1:].real, 0.1, 0.08, 0.02, 0.6, 0.3, 0.1]
    frames = kin.Frames(np.linspace(0, 40, 81), None, "min")
    input = kin.ExponentialInput([20.0, -15.0, 1.0], [0.9, 1.6, 0.12])
    y = kin.simulate(model, dict(zip(model.parameters, theta, strict=True)), frames, input)
    np.testing.assert_allclose(y[0], 0.6)
    found = kin.fit(model, y, frames, input, method=kin.GLLS())
    np.testing.assert_allclose(theta_of(found), theta, rtol=1e-5)
