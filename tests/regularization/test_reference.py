"""Agreement with mgcv, with Regularization Tools, and with the paper."""

import jax
import numpy as np
import pytest

import invjax as ij
from benchmarks import regularization_studies as studies
from invjax.studies import neumaier
from tests.oracles import close
from tests.regularization.support import quick, with_deviations

ONE = ["longley_ridge_fullrank", "mcycle_d2", "mcycle_d3", "nile_identity"]
TWO = ["airquality_add2_weighted", "trees_add2", "volcano_tensor"]
REGTOOLS = ["shaw", "phillips", "baart", "deriv2", "foxgood", "gravity", "heat"]


def padded(case, m, n):
    """The case with missing data and unseen unknowns added, so that cases share one program."""
    rows, columns = case["A"].shape
    penalties = [case[f"J{i}"] for i in range(case["n_penalties"])]
    penalties = [np.pad(J, [(0, n - len(J)), (0, n - columns)]) for J in penalties]
    penalties[0][columns:, columns:] = np.eye(n - columns)
    A = np.pad(case["A"], [(0, m - rows), (0, n - columns)])
    y = np.pad(case["y"], (0, m - rows), constant_values=np.nan)
    return A, y, penalties, np.pad(case.get("weights", np.ones(rows)), (0, m - rows))


@pytest.mark.parametrize("name", [*ONE, *TWO, "mcycle_adaptive3"])
@pytest.mark.parametrize("prefix", ["reml", "gcv"])
def test_mgcv(reference_data, name, prefix):
    case = dict(np.load(reference_data / "mgcv" / f"{name}.npz"))
    shape = (133, 100) if name in ONE else (609, 168) if name in TWO else case["A"].shape
    A, y, penalties, weights = padded(case, *shape)
    rule, n = ij.GML() if prefix == "reml" else ij.GCV(), case["A"].shape[1]
    fit, posterior, frequentist = with_deviations(
        A, y, penalty=penalties, weights=weights, strength=rule
    )
    if (name, prefix) == ("airquality_add2_weighted", "gcv"):  # mgcv stops at a local minimum.
        np.testing.assert_allclose(fit.strength, case["gcv_lower_sp_numpy"], rtol=0.01)
        return
    infinite = case[f"{prefix}_sp_at_infinity"]
    assert fit.status == (ij.Status.STRENGTH_AT_UPPER_END if infinite.any() else ij.Status.SUCCESS)
    np.testing.assert_allclose(fit.strength[~infinite], case[f"{prefix}_sp"][~infinite], rtol=0.01)
    close(case["A"] @ fit.x[:n], case["A"] @ case[f"{prefix}_coef"], 1e-3)
    ours = {
        "edf": fit.dof,
        "sigma2": fit.noise_std**2,
        "se_Vp": posterior[:n],
        "se_Ve": frequentist[:n],
    }
    for key, value in ours.items():
        np.testing.assert_allclose(value, case[f"{prefix}_{key}"], rtol=1e-3, err_msg=key)


@quick
def like_regtools(A, y, strengths, cuts, curve, noise_std):
    gcv = ij.regularize(A, y, strength=ij.GCV())
    truncated = ij.regularize(A, y, strength=ij.GCV(), method=ij.TruncatedSVD())
    return {
        "tikhonov": jax.vmap(lambda t: gcv.refit(strength=t).x)(strengths),
        "tsvd": jax.vmap(lambda t: truncated.refit(strength=t).x)(cuts),
        "kept": truncated.dof,
        "gcv": gcv.curve(curve).criterion,
        "least": gcv.curve(gcv.strength[None]).criterion[0],
        "discrepancy": gcv.refit(strength=ij.Discrepancy(noise_std=noise_std, safety=1.0)).strength,
        "corner": gcv.refit(strength=ij.LCurve()).strength,
    }


@pytest.mark.parametrize("name", REGTOOLS)
def test_regtools(reference_data, name):
    case = np.load(reference_data / "regtools" / f"{name}.npz")
    values, k, grid = case["singular_values"], case["tsvd_k"].astype(int), case["gcv_curve_lambda"]
    cuts, noise_std = values[k - 1] * values[k], np.asarray(case["discrep_delta"] / 8)
    ours = like_regtools(
        case["A"], case["b"], case["tikhonov_lambda"] ** 2, cuts, grid**2, noise_std
    )
    close(ours["tikhonov"].T, case["tikhonov_x"], 1e-8)
    close(ours["tsvd"].T, case["tsvd_x"], 1e-8)
    above_rounding = grid > 1e-9 * values[0]
    gcv = np.exp(ours["gcv"]) / 64
    np.testing.assert_allclose(gcv[above_rounding], case["gcv_curve_G"][above_rounding], rtol=1e-6)
    assert np.exp(ours["least"]) / 64 <= case["gcv_curve_G"][above_rounding].min() * (1 + 1e-9)
    np.testing.assert_allclose(ours["discrepancy"], case["discrep_lambda"] ** 2, rtol=1e-5)
    if name not in ("foxgood", "heat"):  # There its own choices are poor.
        assert round(float(ours["kept"])) == case["gcv_tsvd_k"]
        np.testing.assert_allclose(ours["corner"], case["lcurve_lambda"] ** 2, rtol=0.01)


@pytest.mark.parametrize("name", ["shaw", "foxgood", "gravity", "heat"])
def test_problems_that_regtools_also_makes_by_the_midpoint_rule(reference_data, name):
    case, problem = (
        np.load(reference_data / "regtools" / f"{name}.npz"),
        getattr(ij.problems, name)(),
    )
    close(problem.A, case["A"], 1e-13)
    close(problem.x, case["x_exact"], 1e-13)


@pytest.mark.parametrize("decay", ["exponential", "algebraic"])
def test_tables_1_and_2(decay):
    found = neumaier.simulate(50, decay, draws=100)
    gaps, gold = neumaier.table_gaps(50, decay, found), neumaier.gold_medals(found)
    assert np.abs(gaps).max() <= 15
    assert np.sqrt(np.mean(gaps**2)) <= 4
    assert neumaier.PAIRS[0] == (0, 0)
    assert gold[0] >= 1.15 * gold[1:].max()


@pytest.mark.thorough
@pytest.mark.parametrize("problems", [studies.classical_problems, studies.other_problems])
def test_quality_of_the_default(problems):
    square = [(A, x) for A, x in problems() if len(A) == 64]
    ratios = neumaier.error_ratios(square, None, draws=60)
    assert np.median(ratios) <= 1.05
    assert np.percentile(ratios, 95) <= 2.5
    assert np.mean(ratios > 10) < 0.003
