import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.interpolate import CubicSpline

from invjax import kinetics as kin
from invjax.kinetics.inputs import _signal


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kin.Frames([0, 10, 20], [10, 20, 30]), "overlap.*look like end times"),
        (lambda: kin.Frames([0, 10, 20], [10, 10]), "3 entries.*has 2"),
        (lambda: kin.Frames([0, 20, 10], [5, 5, 5]), r"start\[2\] is 10 s"),
        (lambda: kin.Frames([0, 10], [10, 0]), r"duration\[1\] is 0"),
        (lambda: kin.Frames([0, np.nan], [1, 1]), r"start\[1\] is nan"),
        (lambda: kin.Frames([0], [1], unit="sec"), "unit must be one of"),
        (lambda: kin.Blood([0, 20, 10], [0, 1, 2]), r"time\[2\] is 10 s and follows 20 s"),
        (lambda: kin.Blood([0, 10], [0, 1, 2]), "plasma has shape"),
        (lambda: kin.Blood([0, 10], [0, 1], [0, np.nan]), r"whole_blood\[1\] is nan"),
        (lambda: kin.Blood([0, 10], [0, 0]), "no positive value"),
        (lambda: kin.Blood([0, 10], [0, 1], parent_fraction=[100, 80]), "per cent"),
        (lambda: kin.Blood.from_series(), "at least one"),
        (lambda: kin.Reference([[1.0, 2.0]]), "one curve"),
        (lambda: kin.fit_parent_fraction([0, 60], [1, 0.9]), "at least 2"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_gaps_are_kept_and_units_are_never_guessed():
    frames = kin.Frames([0, 86, 172], [15, 15, 30])
    np.testing.assert_array_equal(frames.end, [15, 101, 202])
    np.testing.assert_array_equal(kin.Frames([0, 1], [1, 2], unit="min").end, [60, 180])


def test_blood_that_ends_early():
    frames = kin.Frames([0, 10000], [10000, 10000])
    with pytest.raises(ValueError, match="units look different"):
        kin.Blood([0, 20], [0, 1])._prepare(frames)
    with pytest.warns(UserWarning, match="ends at 9000 s and the scan at 20000 s"):
        kin.Blood([0, 9000], [0, 1])._prepare(frames)


def test_the_tail_decays_at_the_last_rate_and_never_grows():
    time = np.array([100.0, 200, 300, 400])
    longer = kin.Blood(time, np.exp(-time / 500), time).extended(1000)
    np.testing.assert_allclose(longer.plasma, np.exp(-longer.time / 500), rtol=1e-12)
    assert longer.time[-1] == 1000
    assert longer.whole_blood[-1] == 400


def test_series_are_merged_through_the_plasma_to_blood_ratio():
    running = np.concatenate([np.arange(1.0, 100), np.arange(300.0, 350)])
    manual = np.array([50.0, 200, 600])
    blood = kin.Blood.from_series(
        (manual, 1.5 * np.sqrt(manual)),
        whole_blood=(manual, np.sqrt(manual)),
        autosampler=(running, np.sqrt(running)),
        parent_fraction=lambda t: 1 - t / 1000,
    )
    np.testing.assert_array_equal(blood.time, np.union1d(running, manual))
    np.testing.assert_allclose(blood.whole_blood, np.sqrt(blood.time))
    np.testing.assert_allclose(blood.plasma, 1.5 * blood.whole_blood * (1 - blood.time / 1000))


def test_parent_fraction_recovers_a_hill_curve():
    minutes = np.array([1.0, 3, 6, 12, 25, 50, 90])
    fraction = 0.1 + 0.85 / (1 + (minutes / 14) ** 1.7)
    curve = kin.fit_parent_fraction(minutes, fraction, "min")
    found = curve.initial, curve.final, curve.half_time, curve.steepness
    np.testing.assert_allclose(found, [0.95, 0.1, 14 * 60, 1.7], rtol=1e-7)
    blood = kin.Blood(minutes, np.full(7, 2.0), unit="min", parent_fraction=curve)
    np.testing.assert_allclose(blood.plasma, 2 * fraction, rtol=1e-7)
    np.testing.assert_array_equal(blood.whole_blood, 2)


def test_count_weights_are_finite_at_empty_frames():
    frames = kin.Frames([0, 10, 20], [10, 10, 40])
    np.testing.assert_allclose(kin.count_weights([0, 0, 5], frames), [1, 1, 0.2])
    np.testing.assert_allclose(
        kin.count_weights([1, 1, 1], frames, half_life=5), [1, 1 / 4, 1 / 32]
    )


@jax.jit
def _line_in_minutes(seconds, values):
    return _signal.broken_line(seconds / 60, values)


@jax.jit
def _averages_of_the_line(values, frames):
    return _signal.measured(_signal.through_frames(values, frames), frames, 0.0)


@given(arrays(float, 5, elements=st.floats(-100, 100)), arrays(float, 5, elements=st.floats(0, 50)))
def test_the_line_through_frames_keeps_their_averages(values, gaps):
    duration = np.array([10.0, 10, 30, 60, 300])
    frames = kin.Frames(np.cumsum(gaps + duration) - duration, duration)
    np.testing.assert_allclose(_averages_of_the_line(values, frames), values, atol=1e-9)


@given(st.floats(1, 1e4))
def test_repeated_knots_give_finite_slopes(last):
    time = np.array([0.5, last, last, np.nextafter(last, np.inf), last])
    line = _line_in_minutes(time, np.array([1.0, 2, 2, 3, 3]))
    np.testing.assert_array_equal(line.states[2:, 1], 0)


def test_the_spline_is_not_a_knot(rng):
    time, values = np.cumsum(rng.uniform(0.1, 2, 8)), rng.normal(size=8)
    states = jax.jit(_signal.cubic_spline)(time, values).states[1:]
    expected = CubicSpline(time, values).c[::-1].T * [1, 1, 2, 6]
    np.testing.assert_allclose(states, expected, atol=1e-11)
