"""Derived quantities, intervals and the printed table."""

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import invjax as ij
from invjax.estimation.errors._intervals import quantile

# Saturation is barely reached, so both unknowns have strongly skewed intervals.
S = np.linspace(0.1, 1.5, 10)
Y = 3 * S / (2 + S) + 0.05 * np.random.default_rng(0).normal(size=10)


def residual(p, y, s):
    return p["top"] * s / (p["half"] + s) - y


def estimator(lower=-np.inf, upper=np.inf):
    bounds = {"lower": {"top": -np.inf, "half": lower}, "upper": {"top": np.inf, "half": upper}}
    return ij.Estimator.least_squares(residual, {"top": 2.0, "half": 1.0}, **bounds)


@pytest.fixture(scope="module")
def peer():
    minimizer = lmfit.Minimizer(
        lambda p: np.asarray(residual(p.valuesdict(), Y, S)), lmfit.create_params(half=1, top=2)
    )
    return minimizer, minimizer.leastsq(xtol=1e-13, ftol=1e-13)


def test_profile_intervals_match_lmfit(peer):
    u = estimator().uncertainty(Y, args=S)
    low, high = u.interval(method="profile")
    for name, ends in lmfit.conf_interval(*peer, sigmas=[0.95]).items():
        assert_allclose([low[name], high[name]], [ends[0][1], ends[-1][1]], rtol=1e-3)
        assert high[name] - u.x[name] > 1.5 * (u.x[name] - low[name])


def test_intervals_honour_bounds():
    free = estimator().uncertainty(Y, args=S)
    best, (low, high) = float(free.x["half"]), free.interval(method="profile")
    u = estimator(upper=1.1 * best).uncertainty(Y, args=S)
    assert u.interval()[1]["half"] == 1.1 * best
    ends = u.interval(method="profile")
    assert_allclose([ends[0]["half"], ends[1]["half"]], [low["half"], 1.1 * best], rtol=1e-4)
    assert ends[1]["top"] < high["top"]

    def least(half):
        column = S / (half + S)
        return Y @ Y - (column @ Y) ** 2 / (column @ column)

    # On its bound an unknown has no deviation, but still has a profile.
    bound, u = 1.2 * best, estimator(lower=1.2 * best).uncertainty(Y, args=S)
    limit = least(bound) * (1 + scipy.stats.t.ppf(0.975, 9) ** 2 / 9)
    expected = scipy.optimize.brentq(lambda half: least(half) - limit, bound, 100)
    assert_allclose(
        [end["half"] for end in u.interval(method="profile")], [bound, expected], rtol=1e-4
    )
    assert_allclose([end["half"] for end in u.interval()], [bound, np.nan])
    assert "on its lower bound" in u.summary()
    # At a high enough level a straight line is not rejected, and there is no upper limit.
    assert free.interval(1 - 1e-9, "profile")[1]["half"] == np.inf


def test_the_profile_of_a_likelihood_is_the_likelihood_ratio_interval():
    est = ij.Estimator(lambda mean, y, _: 7 * (mean - y * jnp.log(mean)), 1.0, lower=1e-9)
    u, z = est.uncertainty(5.0, ij.noise.Poisson()), scipy.stats.norm.ppf(0.95)
    deviance = lambda mean: 2 * (mean - 5 - 5 * np.log(mean / 5)) - z**2  # noqa: E731
    expected = [scipy.optimize.brentq(deviance, *span) for span in ((0.1, 5), (5, 50))]
    assert_allclose(u.interval(0.9, "profile"), expected, rtol=1e-5)
    assert_allclose(u.interval(0.9), 5 + np.sqrt(5) * np.array([-z, z]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_students_quantiles(dtype):
    levels, freedoms = np.meshgrid([0.5, 0.95, 0.999], [1, 2, 7, 60, 61, 1e4])
    levels, freedoms = levels.ravel().astype(dtype), freedoms.ravel().astype(dtype)
    expected = scipy.stats.t.ppf((1 + np.float64(levels)) / 2, np.float64(freedoms))
    found = jax.jit(jax.vmap(quantile))(levels, freedoms)
    assert_allclose(found, expected, rtol=1e-3 if dtype == np.float32 else 1e-6)


def test_derived_quantities_follow_the_covariance():
    u = estimator().uncertainty(Y, args=S)
    value, std = u.propagate(lambda p: {"slope": p["top"] / p["half"], "curve": residual(p, 0, S)})
    half, top = float(u.x["half"]), float(u.x["top"])
    rows = np.array([-top * S / (half + S) ** 2, S / (half + S)]).T
    covariance = np.sum((top * S / (half + S) - Y) ** 2) / 8 * np.linalg.inv(rows.T @ rows)
    slope = np.array([-top / half**2, 1 / half])
    assert_allclose(
        [value["slope"], std["slope"] ** 2], [top / half, slope @ covariance @ slope], rtol=1e-5
    )
    assert_allclose(std["curve"] ** 2, np.diag(rows @ covariance @ rows.T), rtol=1e-5)
    with pytest.raises(TypeError, match="g must return real"):
        u.propagate(lambda p: 1)


def test_the_table_names_the_unknowns_with_their_errors_and_correlation(peer):
    lines = [line.split() for line in estimator().uncertainty(Y, args=S).summary().splitlines()]
    rows = {line[0]: line[1:] for line in lines if line}
    for name, parameter in peer[1].params.items():
        assert_allclose(np.float64(rows[name][:2]), [parameter.value, parameter.stderr], rtol=0.05)
    assert_allclose(float(rows["half,"][1]), peer[1].params["half"].correl["top"], atol=1e-3)
    assert rows["SUCCESS:"][:4] == ["10", "residuals,", "8", "degrees"]


def test_bad_intervals_are_named():
    u = estimator().uncertainty(Y, args=S)
    with pytest.raises(ValueError, match="level must be above 0 and below 1"):
        u.interval(95)
    with pytest.raises(ValueError, match="method must be one of"):
        u.interval(method="bootstrap")
