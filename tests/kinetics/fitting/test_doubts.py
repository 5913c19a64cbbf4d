"""Inputs that cannot support the answer are warned about, and sound ones are not."""

import jax
import numpy as np
import pytest

from benchmarks import pet_data
from invjax import ModelWarning, Status
from invjax import kinetics as kin
from tests.kinetics.study import (
    BLOOD,
    DURATION,
    FIXED,
    FRAMES,
    PLASMA,
    START,
    TIME,
    WHOLE,
    clean,
    noisy,
)

pytestmark = pytest.mark.filterwarnings("error::invjax.ModelWarning")


def fit(curves, frames=FRAMES, blood=BLOOD, **options):
    options = {"fixed": FIXED, "weights": DURATION, **options}
    return kin.fit(kin.TwoTissue(), curves, frames, blood, **options)


@pytest.mark.parametrize("delay", [-25.0, -8.0, 12.0, 47.0])
def test_a_wrong_delay_is_named(delay, rng):
    y = noisy(clean(delay=delay), rng, draws=(6,))
    with pytest.warns(ModelWarning, match="out of step"):
        found = fit(y)
    assert abs(found.better_delay - delay) <= 4
    assert jax.jit(lambda fit: fit.better_delay)(found) == found.better_delay
    assert np.isnan(fit(y, fixed={"vB": 0.05, "delay": delay}).better_delay)


def test_the_right_delay_raises_no_alarm_for_any_tracer_or_noise(rng):
    for rates in np.exp(rng.uniform(np.log(0.02), np.log([1, 1.5, 0.5, 0.3]), (40, 4))):
        curve = clean(**dict(zip(["K1", "k2", "k3", "k4"], map(float, rates), strict=True)))
        assert np.isnan(fit(noisy(curve, rng, rng.choice([0, 0.01, 0.1]))[None]).better_delay)


@pytest.mark.thorough
def test_measured_scans_with_their_delays_raise_no_alarm(reference_data):
    for row in pet_data.rows_of(reference_data / "pet/pbr28/measurements.tsv"):
        table, frames, blood = pet_data.scan(reference_data, row["measurement"])
        curves = np.array([table[name] for name in ("FC", "TC", "STR", "THA", "WB", "CBL")])
        options = {"weights": table["weight"], "fixed": FIXED | {"delay": float(row["delay_s"])}}
        for rows in (curves, *curves[:, None]):
            assert np.isnan(fit(rows, frames, blood, **options).better_delay)
        assert kin.fit(kin.Logan(1800), curves, frames, blood, **options).success.all()


def test_a_bound_that_sets_a_quantity_takes_its_error_away(rng):
    found = fit(noisy(clean(k3=0.01, k4=0.0) * (1 + START / 5e4), rng, 0.005)[None])
    assert found.status[0] == Status.AT_BOUND and found.params["k4"][0] == 1e-4
    assert [name for name, std in found.std().items() if np.isnan(std[0])] == ["k4", "VT", "BPND"]


@pytest.mark.thorough
def test_a_late_start_matters_only_to_what_integrates_a_measured_curve():
    late = START >= 1800
    frames, y = kin.Frames(START[late], DURATION[late]), clean(k3=0.0)[late]
    with pytest.warns(ModelWarning, match="Logan needs the curve's integral"):
        kin.fit(kin.Logan(1800), y, frames, BLOOD)
    with pytest.warns(ModelWarning, match="Logan needs the curve's integral"):
        kin.fit(kin.Logan(1800), clean(), FRAMES, BLOOD, weights=1.0 * late, fixed=FIXED)
    with pytest.warns(ModelWarning, match="Patlak needs the curve's integral"):
        kin.fit(kin.Patlak(1800), 2 * y, frames, kin.Reference(y))
    assert fit(clean()[None], weights=DURATION * late).residual_dof == int(late.sum()) - 4


def test_minutes_taken_for_seconds():
    with pytest.warns(ModelWarning, match="t\\* is 30 s, which leaves out 3 of 37"):
        kin.fit(kin.Logan(30), clean(), FRAMES, BLOOD, fixed=FIXED)
    frames, blood = kin.Frames(START / 60, DURATION / 60), kin.Blood(TIME / 60, PLASMA, WHOLE)
    with pytest.warns(ModelWarning, match="short for PET"):
        kin.fit(kin.Logan(30), clean()[None] / 60, frames, blood, fixed=FIXED)


def test_blood_that_misses_the_peak():
    late = TIME > 100
    for blood in (
        kin.Blood(TIME[late], PLASMA[late]),
        kin.Blood([0, *TIME[late]], [0, *PLASMA[late]]),
    ):
        with pytest.warns(ModelWarning, match="the rise or the peak was missed"):
            kin.fit(kin.Logan(1800), clean(), FRAMES, blood, fixed=FIXED)
    infusion = kin.Blood([600, 1800, 3600, 5600], [2, 5, 7, 8])
    assert kin.fit(kin.Logan(1800), clean(), FRAMES, infusion, fixed=FIXED).success


def test_count_weights_need_a_half_life():
    with pytest.warns(ModelWarning, match="leave out decay"):
        silent = kin.count_weights(clean(), FRAMES)
    np.testing.assert_array_equal(kin.count_weights(clean(), FRAMES, half_life=np.inf), silent)


def test_a_model_that_is_too_simple_is_named_under_jit_too(rng):
    y = noisy(clean(), rng, draws=(6,))
    with pytest.warns(ModelWarning, match="far from noise"):
        found = fit(y, bounds={"k3": (1e-4, 2e-4)})
    residual = np.mean(y - found.fitted, axis=0) / y.mean(axis=0).max()
    assert 0.4 * np.abs(residual).max() < found.misfit < np.abs(residual).max()
    assert jax.jit(lambda fit: fit.misfit)(found) == found.misfit
    sound = fit(y)
    both = jax.tree.map(lambda *leaves: np.stack(leaves), found, sound)
    np.testing.assert_array_equal(both.misfit, [found.misfit, 0])


def test_a_line_that_starts_far_too_early_is_named(rng):
    with pytest.warns(ModelWarning, match="far from noise.*Start the line later"):
        kin.fit(kin.MA1(150), noisy(clean(), rng), FRAMES, BLOOD, fixed=FIXED)


@pytest.mark.parametrize("level", [0.0, 0.05, 0.5])
def test_noise_of_any_size_is_no_misfit(level, rng):
    curves = noisy(clean(), rng, level, draws=(15,))
    assert all(fit(y[None]).misfit == 0 for y in curves)


def test_an_implausible_blood_volume_is_named_unless_it_was_given(rng):
    y = noisy(clean(vB=0.45), rng, draws=(6,))
    with pytest.warns(ModelWarning, match="blood volume is implausible: vB is 0.4"):
        found = fit(y, fixed={})
    assert jax.jit(lambda fit: fit.implausible)(found) == {"vB": True, "delay": False}
    assert not fit(y, fixed={"vB": 0.45}).implausible["vB"]


def test_no_blood_is_implausible_only_with_a_misfit(rng):
    y, spike = noisy(clean(vB=0.0), rng, 0.005, (6,)), 1 + 1.5 * np.exp(-(((TIME - 50) / 15) ** 2))
    with pytest.warns(ModelWarning, match="wrong peak in the blood"):
        found = fit(y, blood=kin.Blood(TIME, spike * PLASMA, spike * WHOLE), fixed={})
    assert found.implausible["vB"] and not fit(y, fixed={}).implausible["vB"]


def test_the_bias_of_logan_on_noisy_voxels_is_no_misfit(rng):
    voxels = noisy(clean(k2=0.05, k3=0.0), rng, 0.3, draws=(16,))
    assert kin.fit(kin.Logan(1200), voxels, FRAMES, BLOOD, fixed=FIXED).misfit == 0
