"""Each method on a model for which its line is exact."""

import numpy as np
import pytest

from invjax import kinetics as kin
from tests.kinetics.study import BLOOD, DURATION, FIXED, FRAMES, START, clean, noisy


@pytest.mark.parametrize("method", [kin.Logan(1200), kin.MA1(20, "min")], ids=["Logan", "MA1"])
def test_one_tissue_gives_a_straight_logan_plot(method):
    y = clean(k2=0.05, k3=0.0)
    found = kin.fit(method, y, FRAMES, BLOOD, fixed=FIXED, weights=np.ones(37))
    np.testing.assert_allclose([found.params["VT"], found.params["intercept"]], [2.4, -20], 3e-3)
    np.testing.assert_allclose(found.fitted[-12:], y[-12:], rtol=3e-3)
    assert np.isnan(found.fitted[:-12]).all()
    assert found.residual_dof == 10


def test_patlak_finds_the_influx_of_a_trapped_tracer():
    found = kin.fit(kin.Patlak(1800), clean(k2=0.5, k3=0.2, k4=0.0), FRAMES, BLOOD, fixed=FIXED)
    np.testing.assert_allclose(found.params["Ki"], 0.12 * 0.2 / 0.7, rtol=3e-3)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (kin.Logan(1200), {"fixed": {"k2_ref": 0.13}}),
        (kin.SRTM(), {}),
        (kin.SRTM(), {"method": kin.GLLS()}),
    ],
    ids=["Logan", "SRTM", "SRTM by GLLS"],
)
def test_reference_methods_find_the_binding_potential(model, options):
    reference = kin.Reference(clean(k3=0.0, vB=0.0))
    y = clean(K1=0.15, k2=0.15 / (12 / 13) / 2.5, k3=0.0, vB=0.0)
    found = kin.fit(model, y, FRAMES, reference, **options)
    np.testing.assert_allclose(found.params["BPND"], 1.5, rtol=3e-3)


def test_too_few_late_frames_and_options_that_do_not_apply():
    with pytest.raises(ValueError, match="Only 1 frames from 5200 s on"):
        kin.fit(kin.Logan(5200), clean(), FRAMES, BLOOD)
    with pytest.raises(ValueError, match="no method or bounds"):
        kin.fit(kin.Logan(600), clean(), FRAMES, BLOOD, bounds={"VT": (0, 1)})


BINDING = np.array([0.0, 0.5, 1.5, 3.0])
REFERENCE = clean(k3=0.0, vB=0.0)
TARGETS = clean(K1=0.15, k2=0.15 / (12 / 13) / (1 + BINDING), k3=0.0, vB=0.0)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (kin.MRTM(), {}),
        (kin.MRTM(20, "min"), {"fixed": {"k2_ref": 0.13}}),
        pytest.param(kin.MRTM(), {"shared": ["k2_ref"]}, marks=pytest.mark.thorough),
        (kin.SRTM2(), {"fixed": {"k2_ref": 0.13}}),
    ],
    ids=["MRTM", "MRTM2", "MRTM2 shared", "SRTM2"],
)
def test_multilinear_and_two_parameter_methods_find_the_binding_potential(model, options):
    curves = np.vstack([TARGETS, REFERENCE])
    found = kin.fit(model, curves, FRAMES, kin.Reference(REFERENCE), **options)
    np.testing.assert_allclose(found.params["BPND"], [*BINDING, 0], atol=0.01)
    np.testing.assert_allclose(found.params["k2_ref"][1:4], 0.13, rtol=0.01)
    np.testing.assert_allclose(found.params["R1"][1:4], 1.25, rtol=0.02)


def test_reference_patlak_finds_the_influx_over_the_reference_volume():
    reference, y = clean(k2=1.0, k3=0.0, vB=0.0), clean(k2=0.8, k3=0.2, k4=0.0, vB=0.0)
    found = kin.fit(kin.Patlak(1800), y, FRAMES, kin.Reference(reference))
    np.testing.assert_allclose(found.params["Ki"], 0.2, rtol=3e-3)
    assert found.units["Ki"] == "1/min"


def test_suvr_is_the_ratio_of_means_over_the_window_with_honest_errors(rng):
    seconds = np.clip(np.minimum(START + DURATION, 5400) - np.maximum(START, 600), 0, None)
    model, reference = kin.SUVR(10, 90, "min"), kin.Reference(REFERENCE)
    curves = np.vstack([TARGETS, noisy(2 * REFERENCE, rng, draws=(2000,))])
    found = kin.fit(model, curves, FRAMES, reference, weights=DURATION)
    np.testing.assert_allclose(found.params["SUVR"], curves @ seconds / (REFERENCE @ seconds))
    scatter, errors = np.std(found.params["SUVR"][4:]), found.std()["SUVR"][4:]
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2)), scatter, rtol=0.05)


def test_t_star_is_later_for_a_tissue_that_settles_later(rng):
    k3, k4 = np.array([0.0, 0.1, 0.07, 0.05]), np.array([0.1, 0.15, 0.045, 0.025])
    curves, truth = clean(k3=k3, k4=k4), 12 / 13 * (1 + k3 / k4)
    options = {"fixed": FIXED, "weights": DURATION}
    found = kin.fit(kin.Logan("auto"), curves, FRAMES, BLOOD, **options)
    one_tissue, fast, slow, slowest = found.params["t_star"].tolist()
    assert one_tissue < 60 < fast < slow < slowest
    np.testing.assert_allclose(found.params["VT"][:3], truth[:3], rtol=0.01)
    # The slowest has not settled when the scan ends, so any line is a little low.
    early = kin.fit(kin.Logan(1200), curves[3], FRAMES, BLOOD, **options).params["VT"]
    assert early < 0.97 * truth[3] < found.params["VT"][3] < truth[3]
    given = kin.fit(kin.Logan(found.params["t_star"][2]), curves[2], FRAMES, BLOOD, **options)
    np.testing.assert_allclose(found.params["VT"][2], given.params["VT"])
    rough = kin.fit(kin.Logan("auto"), noisy(curves[2], rng, draws=(16,)), FRAMES, BLOOD, **options)
    np.testing.assert_allclose(np.mean(rough.params["VT"]), truth[2], rtol=0.03)
