"""A user's own rule, written with public names only, in both verbs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import invjax as ij
from invjax.rules._strength import StrengthRule
from tests.oracles import central_difference, close

PROBLEM = ij.problems.phillips(32)
A = np.asarray(ij.as_operator(PROBLEM.A).to_dense())
Y, NOISE = PROBLEM.noisy(0.03), float(PROBLEM.noise_std(0.03))
U, SINGULAR, _ = np.linalg.svd(A)


class PredictiveRisk(ij.rules.Rule):
    noise_std: float
    needs = ("dof",)

    def criterion(self, fit):
        return fit.misfit + 2 * self.noise_std**2 * fit.dof


class NegativeRisk(PredictiveRisk):
    needs = ("dof", "residual")

    def criterion(self, fit):
        return jnp.sum(fit.residual**2) + 2 * self.noise_std**2 * (fit.dof - fit.observations)


def risk(kept):
    """From the eigenvalues of the influence matrix."""
    return np.sum(((1 - kept) * (Y @ U)) ** 2) + 2 * NOISE**2 * np.sum(kept)


def best_strength():
    def at(u):
        return risk(SINGULAR**2 / (SINGULAR**2 + np.exp(u)))

    return np.exp(scipy.optimize.minimize_scalar(at, (-8, -2), tol=1e-12).x)


@pytest.mark.parametrize(("rule", "offset"), [(PredictiveRisk, 0), (NegativeRisk, 64)])
def test_it_stops_an_iteration_at_the_least_risk(rule, offset):
    step = 1 / SINGULAR[0] ** 2
    curve = np.array([risk(1 - (1 - step * SINGULAR**2) ** k) for k in range(2000)])
    solution = ij.iterate(A, Y, ij.Landweber(relaxation=step), stop=rule(NOISE))
    assert solution.step == np.argmin(curve) > 5
    taken = solution.steps_taken + 1
    close(solution.history.criterion[:taken], curve[:taken] - offset * NOISE**2, 1e-10)


@pytest.mark.parametrize("rule", [PredictiveRisk, NegativeRisk])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_it_chooses_the_strength_of_least_risk(rule, unit):
    fit = ij.regularize(A, unit * Y, strength=rule(jnp.asarray(unit * NOISE)), order=0)
    close(fit.strength, best_strength(), 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(("engine", "tolerance"), [("sparse", 1e-4), ("matrix-free", 0.5)])
def test_the_other_engines_supply_it(engine, tolerance):
    rule = PredictiveRisk(NOISE)
    fit = ij.regularize(scipy.sparse.csr_array(A), Y, strength=rule, order=0, engine=engine)
    close(fit.strength, best_strength(), tolerance)


@pytest.mark.thorough
def test_derivatives_reach_its_fields():
    def strength(noise_std):
        return ij.regularize(A, Y, strength=PredictiveRisk(noise_std), order=0).strength

    noise_std = jnp.asarray(NOISE)
    close(jax.grad(strength)(noise_std), central_difference(strength, noise_std, 1, 1e-5), 1e-4)


@pytest.mark.parametrize("unit", [1e-21, 1e21])
def test_a_misfit_beyond_float32_is_no_success(unit):
    rule = PredictiveRisk(jnp.float32(unit * NOISE))
    with pytest.warns(ij.SolveWarning, match="digits ran out"):
        ij.iterate(np.float32(A), np.float32(unit * Y), ij.CGLS(), stop=rule)


@pytest.mark.parametrize(
    ("needs", "message"),
    [
        ((), r"set needs = \('dof',\)"),
        ("dof", r"write needs = \('dof',\)"),
        (("trace",), "Each name in needs"),
        (("dof", "dof_squared"), "no iteration supplies"),
    ],
)
def test_wrong_needs_name_the_remedy(needs, message):
    rule = type("Risk", (PredictiveRisk,), {"needs": needs})
    with pytest.raises((TypeError, ValueError), match=message):
        ij.iterate(A, Y, ij.CGLS(), stop=rule(NOISE))


def test_a_rule_written_for_the_first_release_still_runs():
    class Risk(StrengthRule):
        noise_std: float

        def _merit(self, trial):
            return jnp.log(trial.misfit + 2 * (self.noise_std / trial.unit) ** 2 * trial.dof)

    close(ij.regularize(A, Y, strength=Risk(NOISE), order=0).strength, best_strength(), 1e-5)
