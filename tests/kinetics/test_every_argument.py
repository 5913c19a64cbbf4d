"""`fit`, `simulate` and the preparing of blood, differentiated in every array that they take."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from invjax import Status
from invjax import kinetics as kin
from tests.kinetics.study import DURATION, FRAMES, PLASMA, START, TIME, WHOLE, clean, noisy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::invjax.ModelWarning")]
thorough = pytest.mark.thorough

# With gaps between the frames, and no sample at 0, any time can move either way.
TIMES = {"start": START + 1.3, "duration": DURATION - 1}
BLOOD = {"time": TIME + 0.7, "plasma": PLASMA, "whole": WHOLE}
REFERENCE = {"reference": clean(k3=0.0, vB=0.0)}
ONE_TISSUE = clean(K1=np.array([0.1, 0.15, 0.2]), k2=np.array([0.04, 0.05, 0.08]), k3=0.0)
WEIGHTS = DURATION * (np.arange(37) != 20)
EXACT = kin.LM(rtol=1e-11)


def scan(a):
    frames = kin.Frames(a["start"], a["duration"])
    if "reference" in a:
        return frames, kin.Reference(a["reference"])
    if "rates" in a:
        return frames, kin.ExponentialInput(a["amplitudes"], a["rates"])
    return frames, kin.Blood(a["time"], a["plasma"], a["whole"])


def named(a):
    return {name: a[name] for name in ("vB", "delay", "dispersion", "k2_ref") if name in a}


def results(model, a, **options):
    fit = kin.fit(model, a["curves"], *scan(a), weights=a["weights"], fixed=named(a), **options)
    scalars = {"rss": fit.rss, "noise": fit.noise_std, "fitted": fit.fitted}
    return fit.params | {f"std {n}": std for n, std in fit.std().items()} | scalars


def simulated(a):
    params = named(a) | {name: a[name] for name in kin.TwoTissue().parameters}
    return {"curves": kin.simulate(kin.TwoTissue(), params, *scan(a))}


def bounded(a, **options):
    """The first curve's k2 is on its lower bound, and the last one's on its upper."""
    bounds = {"k2": (a["lower"], a["upper"])}
    return results(kin.OneTissue(), a, bounds=bounds, method=EXACT, **options)


def from_series(a):
    """The first plasma sample is too low to give a ratio, and the first fraction is no datum."""
    times = np.array([5.0, 40, 100, 600, 2000, 5000])
    fraction = kin.fit_parent_fraction(times, a["fraction"])
    manual, auto = (times, a["manual"]), (TIME[:17], a["auto"])
    blood = kin.Blood.from_series(manual, autosampler=auto, parent_fraction=fraction)
    blood = blood.extended(6000.0)
    return {"plasma": blood.plasma, "whole": blood.whole_blood}


RATES = {"K1": np.array([0.1, 0.2]), "k2": 0.13, "k3": 0.07, "k4": 0.045, "vB": 0.05}
FIT = TIMES | {"curves": ONE_TISSUE, "weights": WEIGHTS}
OWN_WEIGHTS = {"weights": WEIGHTS * (np.arange(37) != np.array([[9], [25], [30]]))}
CORRECTIONS = {"vB": np.array([0.04, 0.05, 0.06]), "delay": 1.1, "dispersion": 2.0}
BOUNDS = {"lower": 0.045, "upper": 0.07}
FORMULA = {"amplitudes": np.array([60.0, -70, 10]), "rates": np.array([1.0, 4, 0.02])}
CASES = {
    "simulate": (simulated, TIMES | BLOOD | RATES | {"delay": 1.1, "dispersion": 2.0}),
    "LM on bounds": (bounded, FIT | BLOOD | CORRECTIONS | BOUNDS),
    "Logan": (functools.partial(results, kin.Logan(1200)), FIT | BLOOD | CORRECTIONS),
}
LONG_CASES = {
    "simulate by expm": (simulated, TIMES | FORMULA | RATES | {"delay": np.array([-2.1, 3.0])}),
    "series": (
        from_series,
        {
            "fraction": np.array([0, 0.96, 0.9, 0.55, 0.27, 0.13]),
            "manual": np.array([0.3, 40, 14, 4, 1.5, 0.6]),
            "auto": WHOLE[:17] + 0.1,
        },
    ),
    "two tissues": (
        lambda a: results(kin.TwoTissue(), a, method=EXACT),
        FIT | BLOOD | OWN_WEIGHTS | {"curves": clean(K1=np.array([0.1, 0.15, 0.2])), "delay": 1.1},
    ),
    "shared delay": (lambda a: bounded(a, shared=["delay"]), FIT | BLOOD | BOUNDS),
    "SRTM": (lambda a: results(kin.SRTM(), a, method=EXACT), FIT | REFERENCE),
    "GLLS": (lambda a: results(kin.SRTM(), a, method=kin.GLLS()), FIT | REFERENCE),
    "LS": (lambda a: results(kin.OneTissue(), a, method=kin.LS()), FIT | BLOOD | {"delay": 1.1}),
    "MRTM2": (
        functools.partial(results, kin.MRTM("auto")),
        FIT | REFERENCE | OWN_WEIGHTS | {"k2_ref": 0.13},
    ),
    "SUVR": (
        lambda a: results(kin.SUVR(a["since"], a["until"]), a),
        FIT | REFERENCE | {"since": 1000.0, "until": 5000.0},
    ),
}


@functools.cache
def compiled(case):
    function = (CASES | LONG_CASES)[case][0]
    return jax.jit(lambda a, change: jax.jvp(function, (a,), (change,)))


def drawn(case, rng):
    a = {name: np.asarray(value, float) for name, value in (CASES | LONG_CASES)[case][1].items()}
    return a | {"curves": noisy(a["curves"], rng, 0.01)} if "curves" in a else a


def direction(name, value, rng):
    """Zeros stay, since a weight of 0 is held fixed. Times move by less than their gaps."""
    return rng.normal(size=value.shape) * (10 if name in (*TIMES, "time") else value)


@pytest.mark.parametrize("case", [*CASES, *(pytest.param(c, marks=thorough) for c in LONG_CASES)])
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32 - 1))
def test_every_derivative_agrees_with_differences(case, seed):
    rng, step = np.random.default_rng(seed), 1e-5
    a = drawn(case, rng)
    still = jax.tree.map(np.zeros_like, a)
    for name, value in a.items():
        change = direction(name, value, rng)
        values, slopes = compiled(case)(a, still | {name: change})
        above, below = (
            compiled(case)(a | {name: np.asarray(value + h * change)}, still)[0]
            for h in (step, -step)
        )
        assert any(np.nanmax(np.abs(slope)) > 0 for slope in slopes.values()), name
        for key, slope in slopes.items():
            known = np.isfinite(values[key])
            assert known.any(), key
            expected = np.asarray((above[key] - below[key]) / (2 * step))[known]
            # The solves end within about 1e-8 of their values, which the differences magnify.
            slack = 2e-3 * np.abs(expected).max() + 1e-4 * np.abs(values[key][known]).max()
            np.testing.assert_allclose(slope[known], expected, 0, slack, err_msg=f"{key} in {name}")


def test_the_bounds_are_active(rng):
    a = drawn("LM on bounds", rng)
    k2 = compiled("LM on bounds")(a, a)[0]["k2"]
    assert k2[0] == a["lower"] and a["lower"] < k2[1] < a["upper"] and k2[2] == a["upper"]


@thorough
@pytest.mark.parametrize("case", [*CASES, "GLLS", "LS", "MRTM2", "series"])
def test_reverse_mode_agrees_with_forward(case, rng):
    a = drawn(case, rng)
    change = {name: direction(name, value, rng) for name, value in a.items()}
    values, slopes = compiled(case)(a, change)
    shares = {key: np.isfinite(v) * rng.normal(size=v.shape) for key, v in values.items()}
    function = (CASES | LONG_CASES)[case][0]
    [gradient] = jax.jit(lambda a: jax.vjp(function, a)[1](shares))(a)
    np.testing.assert_allclose(
        sum(np.sum(gradient[name] * change[name]) for name in a),
        sum(np.sum(np.where(shares[key] != 0, shares[key] * slopes[key], 0)) for key in shares),
        rtol=1e-6,
    )


@thorough
def test_blood_is_prepared_in_the_same_way_under_jit(rng):
    a = drawn("series", rng)
    traced, plain = compiled("series")(a, a)[0], from_series(a)
    np.testing.assert_allclose(traced["plasma"], plain["plasma"], rtol=1e-6)


def gradients(function, curves, source):
    """The status, and the gradient of each curve's result in the curves and in their input."""
    return jax.jit(jax.jacrev(function, (0, 1), has_aux=True))(curves, source)[::-1]


def assert_only_the_last_is_nan(by_curves, by_input):
    assert np.isnan(by_curves[1, 1]).any() and np.isnan(by_input[1]).any()
    assert np.isfinite(by_input[0]).all() and np.abs(by_curves[0, 0]).max() > 0
    np.testing.assert_array_equal([by_curves[0, 1], by_curves[1, 0]], 0)


@pytest.mark.thorough
def test_a_line_that_is_not_unique_has_the_derivative_nan_and_spoils_no_other():
    def binding(curves, reference):
        fit = kin.fit(kin.MRTM(), curves, FRAMES, kin.Reference(reference))
        return fit.params["BPND"], fit.status

    reference = REFERENCE["reference"]
    status, slopes = gradients(binding, np.stack([ONE_TISSUE[0], reference]), reference)
    assert status.tolist() == [Status.SUCCESS, Status.UNIDENTIFIABLE]
    assert_only_the_last_is_nan(*slopes)


@thorough
def test_failed_and_flat_optima_have_the_derivative_nan(rng):
    def uptake(curves, plasma, max_steps):
        method = jax.tree.map(lambda _: max_steps, kin.LM())
        options = {"fixed": {"vB": 0.05}, "bounds": {"k3": (0, 1)}, "method": method}
        fit = kin.fit(kin.TwoTissue(), curves, FRAMES, kin.Blood(TIME, plasma, WHOLE), **options)
        return fit.params["K1"], fit.status

    slopes = jax.jit(jax.jacrev(uptake, (0, 1), has_aux=True))
    curves = np.stack([noisy(clean(), rng), clean(k3=0.0)])
    flat, status = slopes(curves, PLASMA, np.int32(500))
    assert status.tolist() == [Status.SUCCESS, Status.UNIDENTIFIABLE]
    assert_only_the_last_is_nan(*flat)
    (by_curves, _), status = slopes(curves, PLASMA, np.int32(1))
    assert status[0] == Status.MAX_STEPS and np.isnan(by_curves[0, 0]).all()


@thorough
def test_second_derivative_of_a_fixed_point_inside_a_scan(rng):
    y, change = noisy(ONE_TISSUE[1], rng), rng.normal(size=37)
    reference = kin.Reference(REFERENCE["reference"])

    def binding(t):
        fit = kin.fit(kin.SRTM(), y + t * change, FRAMES, reference, method=kin.GLLS())
        return fit.params["BPND"]

    slope = jax.grad(lambda t: jnp.sum(jax.lax.map(binding, t[None])))
    both = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    expected = (both(1e-3)[0] - both(-1e-3)[0]) / 2e-3
    np.testing.assert_allclose(both(0.0)[1], expected, rtol=1e-3)
