"""Each method on a model for which its line is exact."""

import numpy as np
import pytest

from invjax import kinetics as kin
from tests.kinetics.study import BLOOD, FIXED, FRAMES, clean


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
