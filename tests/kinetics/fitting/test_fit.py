import collections

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

from invjax import SolveWarning, Status
from invjax import kinetics as kin
from invjax.kinetics.fitting import _fit
from tests.kinetics.study import (
    BLOOD,
    DURATION,
    FIXED,
    FRAMES,
    PLASMA,
    START,
    TIME,
    TRUTH,
    VT,
    WHOLE,
    clean,
    noisy,
)

RATES = ["K1", "k2", "k3", "k4"]


def fit(curves, blood=BLOOD, **options):
    options = {"fixed": FIXED, "weights": DURATION, **options}
    return kin.fit(kin.TwoTissue(), curves, FRAMES, blood, **options)


def test_it_agrees_with_scipy_and_the_classical_errors(rng):
    y, weights = noisy(clean(), rng), DURATION * (np.arange(37) > 1)

    def residual(x):
        return np.sqrt(weights) * (clean(**dict(zip(RATES, x, strict=True))) - y)

    start = [TRUTH[name] for name in RATES]
    peer = least_squares(residual, start, "3-point", x_scale="jac", ftol=1e-14, xtol=1e-14)
    covariance = 2 * peer.cost / 31 * np.linalg.inv(peer.jac.T @ peer.jac)
    K1, k2, k3, k4 = peer.x
    vt = K1 / k2 * (1 + k3 / k4)
    slope = np.array([vt / K1, -vt / k2, K1 / k2 / k4, -K1 / k2 * k3 / k4**2])

    found = fit(np.where(weights > 0, y, np.nan), weights=weights)
    assert found.status == Status.SUCCESS
    assert list(found.params) == [*RATES, "vB", "delay", "VT", "BPND", "Ki"]
    np.testing.assert_allclose([found.params[n] for n in RATES], peer.x, rtol=1e-5)
    np.testing.assert_allclose([found.std()[n] for n in RATES], np.diag(covariance) ** 0.5, 1e-4)
    np.testing.assert_allclose(found.std()["VT"], np.sqrt(slope @ covariance @ slope), 1e-4)
    np.testing.assert_allclose(found.aic, 35 * np.log(2 * peer.cost / 35) + 8)
    np.testing.assert_allclose(found.fitted, clean(**{n: float(found.params[n]) for n in RATES}))
    assert found.residual_dof == 31
    assert found.std()["vB"] == 0


def test_bad_curves_get_a_status_each_and_touch_no_other(rng):
    good = noisy(clean(), rng)
    good[0] = -0.3  # negative values are ordinary
    table = np.stack([good, 0 * good, 0 * good + 3, np.where(START == 60, np.nan, good), good])
    table[4] *= 1000
    with pytest.warns(UserWarning, match="1 of 2 curves are far too large"):
        found = fit(table)
    bad = [Status.NO_SIGNAL, Status.NO_SIGNAL, Status.NON_FINITE_INPUT, Status.UNIT_MISMATCH]
    assert list(np.asarray(found.status)[1:]) == bad
    assert found.params["VT"][0] == fit(good[None]).params["VT"][0]
    assert np.isnan(found.params["VT"][1:]).all()


def test_a_bound_and_an_unidentifiable_parameter_are_not_success():
    with pytest.warns(SolveWarning, match="AT_BOUND"):
        held = fit(clean(), bounds={"k3": (1e-4, 0.03)})
    assert held.params["k3"] == 0.03
    assert np.isnan(held.std()["k3"])
    assert np.isfinite(held.std()["VT"])
    with pytest.warns(SolveWarning, match="UNIDENTIFIABLE"):
        simpler = fit(clean(k3=0.0), bounds={"k3": (0, 1)})
    np.testing.assert_allclose(simpler.params["VT"], 0.12 / 0.13, rtol=1e-5)
    with pytest.warns(SolveWarning, match="MAX_STEPS"):
        assert np.isnan(fit(clean(), method=kin.LM(max_steps=1)).std()["VT"])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scale_does_not_matter(scale, rng):
    y = noisy(clean(), rng)
    scaled = fit(
        y * scale, kin.Blood(TIME, PLASMA * scale, WHOLE * scale), weights=DURATION / scale
    )
    np.testing.assert_allclose(scaled.params["VT"], fit(y).params["VT"], rtol=1e-7)
    np.testing.assert_allclose(scaled.std()["VT"], fit(y).std()["VT"], rtol=1e-6)


def test_a_long_loop_of_small_fits_moves_to_the_optimized_program(monkeypatch):
    choices, real = [], _fit.quickly
    monkeypatch.setattr(_fit, "_small_fits", collections.Counter())
    monkeypatch.setattr(_fit, "_QUICK_FITS", 2)
    # The choice is recorded and not followed, which would compile the fit again.
    monkeypatch.setattr(_fit, "quickly", lambda wanted: choices.append(wanted) or real(True))
    for _ in range(3):
        fit(clean())
    assert choices == [True, True, False]


def test_another_subject_compiles_nothing(caplog, monkeypatch):
    monkeypatch.setattr(_fit, "_small_fits", collections.Counter())
    y = clean()
    fit(y)
    other = kin.Blood(TIME[1:] / 60, PLASMA[1:], WHOLE[1:], unit="min")
    with jax.log_compiles():
        fit(np.stack([y, y, y]), other, fixed={"vB": 0.04, "delay": 1}, bounds={"k3": (0, 0.4)})
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curves": np.ones(36)}, "37 frames on the last axis"),
        ({"curves": np.where(START == 20, np.nan, 1)}, r"curves\[2\] is nan"),
        ({"weights": 1.0 * (START < 30)}, "Only 3 frames.*4 free"),
        ({"weights": -DURATION}, "at least 0"),
        ({"mask": [True, False]}, "mask has shape"),
        ({"fixed": {"vb": 0.05}}, "names 'vb'"),
        ({"fixed": {"vB": 5}}, "from 0 to 1"),
        ({"bounds": {"vB": (0, 1)}}, "both fixed and bounds"),
        ({"bounds": {"k3": (0.5, 0.1)}}, "lower bound must be below"),
        ({"bounds": {"k3": (-1, 1)}}, "from 0"),
        ({"bounds": {"k3": (0, 1)}, "method": kin.GLLS()}, "cannot keep bounds"),
        ({"fixed": {"k4": 0.1}, "method": kin.GLLS()}, "not k4"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"curves": START + 1, **options})


def test_the_wrong_kind_of_argument_is_refused():
    with pytest.raises(TypeError, match="complex"):
        fit(START * 1j)
    with pytest.raises(TypeError, match="SRTM needs a Reference"):
        kin.fit(kin.SRTM(), START, FRAMES, BLOOD)


@pytest.mark.filterwarnings("ignore:The residuals are far")
def test_units_that_differ_by_1000():
    with pytest.raises(kin.UnitError, match="units"):
        fit(1000 * clean())
    with pytest.warns(UserWarning, match="too small.*units"):
        fit(clean()[None] / 1000)


@pytest.mark.thorough
def test_an_image_with_a_mask_has_honest_intervals(rng):
    image = noisy(clean(), rng, draws=(30, 20, 15))
    mask = rng.random(image.shape[:-1]) < 0.95
    found = fit(image, fixed={}, mask=mask)
    assert mask.sum() > 8192, "more than one chunk"
    assert np.all((np.asarray(found.status) == Status.MASKED) == ~mask)
    assert np.isnan(found.fitted[~mask]).all()
    np.testing.assert_array_equal(found.curves[mask], image[mask])
    np.testing.assert_allclose(((found.fitted - image) ** 2 @ DURATION)[mask], found.rss[mask])
    for name, truth in ("K1", TRUTH["K1"]), ("VT", VT):
        covered = np.abs(found.params[name] - truth) < 1.96 * found.std()[name]
        assert 0.92 < np.asarray(covered)[mask].mean() < 0.98


def test_the_delay_is_found_with_weights_and_fixed_values_for_each_curve():
    truth = {"K1": 0.1, "k2": 0.05, "vB": np.array([0.02, 0.1]), "delay": np.array([-17.0, 23.0])}
    y = np.array(kin.simulate(kin.OneTissue(), truth, FRAMES, BLOOD))
    weights = np.ones_like(y)
    y[0, 20], weights[0, 20] = np.nan, 0
    options = {"weights": weights, "fixed": {"vB": truth["vB"]}, "bounds": {"delay": (-30, 30)}}
    found = kin.fit(kin.OneTissue(), y, FRAMES, BLOOD, **options)
    np.testing.assert_allclose(found.params["delay"], truth["delay"], rtol=1e-7)
    np.testing.assert_array_equal(found.residual_dof, [33, 34])


def test_a_users_model_takes_the_exact_path():
    class Mine(kin.Model):
        parameters = {"uptake": (0.0, 1.0), "time": (1.0, 200.0)}  # noqa: RUF012
        gain = "uptake"

        def system(self, p):
            return kin.System([[-1 / p["time"]]], [p["uptake"]])

        def derived(self, p):
            return {"VT": p["uptake"] * p["time"]}

    found = kin.fit(Mine(), clean(k3=0.0), FRAMES, BLOOD)
    np.testing.assert_allclose([found.params["VT"], found.params["vB"]], [12 / 13, 0.05], 1e-6)


def test_float32_follows_the_curves(rng):
    y = noisy(clean(), rng, draws=(8,))
    single, double = fit(y.astype(np.float32)), fit(y)
    assert single.success.all()
    assert single.params["VT"].dtype == single.std()["VT"].dtype == single.fitted.dtype == "float32"
    np.testing.assert_allclose(single.params["VT"], double.params["VT"], rtol=1e-3)


def test_glls_recovers_the_rates_from_frame_averages():
    found = fit(clean(), fixed={}, method=kin.GLLS())
    np.testing.assert_allclose([found.params[n] for n in TRUTH], list(TRUTH.values()), rtol=1e-5)
