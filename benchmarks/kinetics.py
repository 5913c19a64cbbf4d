"""Two-tissue fits beside SciPy's `least_squares` on an exact model and Jacobian, by Numba."""

import json

import numba
import numpy as np
from scipy.optimize import approx_fprime, least_squares

from benchmarks import harness, pet_data
from invjax import kinetics as kin
from invjax.kinetics.fitting._doubts import warn_of_doubts

BOUNDS = {"K1": (1e-4, 1), "k2": (1e-4, 0.5), "k3": (1e-4, 0.5), "k4": (1e-4, 0.5), "vB": (0, 0.2)}
SPREAD = {"K1": (0.03, 0.6), "k2": (0.03, 0.5), "k3": (0.005, 0.3), "k4": (0.005, 0.2)}
STARTS = [
    (0.1, 0.1, 0.05, 0.05, 0.05),
    (0.1, 0.05, 0.005, 0.002, 0.05),
    (0.3, 0.4, 0.3, 0.02, 0.05),
    (0.3, 0.3, 0.3, 0.3, 0.02),
    (0.1, 0.2, 0.02, 0.3, 0.1),
]


def study(count, noise=0.05, subject="cgyu_1"):
    """Curves on measured blood. `noise` is the deviation of a one-minute frame over the mean."""
    _, frames, blood = pet_data.scan(harness.reference_data(), subject)
    rng, weights = np.random.default_rng(0), np.array(frames.duration)
    curves = np.empty((count, len(frames)))
    for part in np.split(curves, max(count // 50_000, 1)):
        params = {n: np.exp(rng.uniform(*np.log(r), len(part))) for n, r in SPREAD.items()}
        params["vB"] = rng.uniform(0.01, 0.1, len(part))
        part[:] = kin.simulate(kin.TwoTissue(), params, frames, blood)
        part += (
            noise
            * part.mean(1, keepdims=True)
            * (60 / weights) ** 0.5
            * rng.normal(size=part.shape)
        )
    return curves, frames, blood, weights


def fit(curves, frames, blood, weights):
    return kin.fit(kin.TwoTissue(), curves, frames, blood, weights=weights, bounds=BOUNDS)


@numba.njit
def _exponentials(x):
    """The two rates and the two amplitudes of the impulse response, from its roots."""
    K1, k2, k3, k4, vB = x
    gap = np.sqrt((k2 - k4) ** 2 + k3 * (k3 + 2 * (k2 + k4)))
    fast = (k2 + k3 + k4 + gap) / 2
    slow = k2 * k4 / fast
    share = (k3 + k4 - slow) / gap
    return np.array([slow, fast, (1 - vB) * K1 * share, (1 - vB) * K1 * (1 - share)])


@numba.njit(fastmath=True)
def _convolved(rate, minutes, plasma, with_slope):
    """The integral of exp(-rate t) * plasma up to each knot, and its derivative in the rate."""
    areas, slopes = np.zeros(len(minutes)), np.zeros(len(minutes))
    value = slope = 0.0
    for j in range(1, len(minutes)):
        h, level, rise = minutes[j] - minutes[j - 1], plasma[j - 1], plasma[j] - plasma[j - 1]
        z = -rate * h
        if z > -0.02:
            phi4 = 1 / 24 + z * (1 / 120 + z * (1 / 720 + z / 5040))
        else:
            phi4 = (np.expm1(z) - z * (1 + z * (0.5 + z / 6))) / z**4
        phi3 = 1 / 6 + z * phi4
        phi2 = 0.5 + z * phi3
        phi1 = 1 + z * phi2
        if with_slope:  # The derivative of phi_k is phi_k - k phi_(k+1).
            d1, d2, d3 = phi1 - phi2, phi2 - 2 * phi3, phi3 - 3 * phi4
            own = d1 * value + h * (d2 * level + d3 * rise)
            slopes[j] = slopes[j - 1] + h * (phi1 * slope - h * own)
            slope = (1 + z * phi1) * (slope - h * value) - h * h * (d1 * level + d2 * rise)
        areas[j] = areas[j - 1] + h * (phi1 * value + h * (phi2 * level + phi3 * rise))
        value += z * phi1 * value + h * (phi1 * level + phi2 * rise)
    return areas, slopes


@numba.njit(fastmath=True)
def _areas(x, minutes, plasma, whole):
    """The measured curve's integral up to each knot."""
    terms, areas = _exponentials(x), x[4] * whole
    for k in range(2):
        areas += terms[2 + k] * _convolved(terms[k], minutes, plasma, False)[0]
    return areas


@numba.njit
def _jacobian(x, minutes, plasma, whole, first, last):
    """The derivatives of each frame's area. A complex step gives those of the roots to rounding."""
    terms, by_term = _exponentials(x), np.empty((len(first), 4))
    for k in range(2):
        areas, slopes = _convolved(terms[k], minutes, plasma, True)
        by_term[:, k] = terms[2 + k] * (slopes[last] - slopes[first])
        by_term[:, 2 + k] = areas[last] - areas[first]
    jacobian = np.empty((len(first), 5))
    for i in range(5):
        moved = x + 1e-30j * (np.arange(5) == i)
        jacobian[:, i] = (by_term * _exponentials(moved).imag).sum(axis=1) * 1e30
    jacobian[:, 4] += whole[last] - whole[first]
    return jacobian


def _check_jacobian(residual, jacobian, x, *args):
    differences = approx_fprime(np.asarray(x, float), residual, 1e-8, *args)
    error = np.abs(jacobian(np.asarray(x, float), *args) - differences).max(axis=0)
    assert np.all(error < 1e-3 * np.abs(differences).max(axis=0)), "the peer's Jacobian is wrong"


def peer(frames, blood, weights):
    """The function that gives SciPy's sum of squares for one curve from one start."""
    time_, start, end = map(np.asarray, (blood.time, frames.start, frames.end))
    knots = np.unique(np.concatenate([time_, start, end]))
    plasma, whole = (
        np.interp(knots, time_, values) for values in (blood.plasma, blood.whole_blood)
    )
    minutes = knots / 60
    whole = np.append(0, np.cumsum(np.diff(minutes) * (whole[1:] + whole[:-1]) / 2))
    first, last = np.searchsorted(knots, start), np.searchsorted(knots, end)
    roots, length, box = np.sqrt(weights), (end - start) / 60, np.array(list(BOUNDS.values())).T

    def residual(x, curve):
        areas = _areas(x, minutes, plasma, whole)
        return roots * ((areas[last] - areas[first]) / length - curve)

    def jacobian(x, _):
        return (roots / length)[:, None] * _jacobian(x, minutes, plasma, whole, first, last)

    def solve(curve, x=STARTS[0]):
        return 2 * least_squares(residual, x, jacobian, bounds=box, args=(curve,)).cost

    _check_jacobian(residual, jacobian, STARTS[0], 0.0)
    return solve


def _speed(noise):
    curves, *rest = study(50_000, noise)
    solve = peer(*rest)
    timing = harness.race(
        lambda: fit(curves, *rest), lambda: [solve(c) for c in curves[:100]], rounds=3
    )
    found = np.array([[solve(curve, x) for x in STARTS] for curve in curves[:600]])
    rss, best = np.asarray(timing.answers[0].rss[:600]), found.min(axis=1)
    assert abs(np.median(rss / best) - 1) < 1e-5, "the two must fit the same model"
    ours, theirs = (np.mean(values <= 1.001 * best) for values in (rss, found[:, 0]))
    harness.faster(
        f"a two-tissue curve of 50,000, 5 parameters, {noise:.0%} noise",
        timing._replace(ours=timing.ours / len(curves), peers=[timing.peers[0] / 100]),
        "SciPy and Numba",
        300,
        f"at the optimum: {ours:.1%} and {theirs:.1%}",
    )


def regional_noise():
    _speed(0.05)


def voxel_noise():
    _speed(0.15)


def shared_delay():
    curves, frames, blood, weights = study(100, 0.02)

    def regions(**options):
        return kin.fit(kin.TwoTissue(), curves, frames, blood, weights=weights, **options)

    timing = harness.race(lambda: regions(shared=["delay"]), lambda: regions(fixed={"delay": 0.0}))
    found = f"off by {abs(timing.answers[0].params['delay'][0]):.2f} s"
    harness.costs("a shared delay for 100 regions", timing, "a fixed one", 5, found)


def checks():
    arguments = study(50_000, 0.15)
    found = fit(*arguments)
    timing = harness.race(lambda: warn_of_doubts(found, None), lambda: fit(*arguments))
    harness.costs("the checks of the inputs, on 50,000 curves", timing, "the whole fit", 0.1, "")


def _reference_study(count):
    """SRTM2 curves with 15 % noise, on a reference region that measured blood drives."""
    _, frames, blood = pet_data.scan(harness.reference_data(), "cgyu_1")
    reference = kin.Reference(kin.simulate(kin.OneTissue(), {"K1": 0.1, "k2": 0.1}, frames, blood))
    rng, weights = np.random.default_rng(0), np.array(frames.duration)
    curves = np.empty((count, len(frames)))
    for part in np.split(curves, max(count // 50_000, 1)):
        params = {"R1": rng.uniform(0.7, 1.3, len(part)), "BPND": rng.uniform(0.2, 3, len(part))}
        part[:] = kin.simulate(kin.SRTM2(), params | {"k2_ref": 0.1}, frames, reference)
        size = 0.15 * part.mean(1, keepdims=True) * (60 / weights) ** 0.5
        part += size * rng.normal(size=part.shape)
    return curves, frames, reference, weights


@numba.njit(fastmath=True)
def _srtm2(x, k2_ref, minutes, reference):
    """The curve at the frames' middles, with the reference joined by straight lines."""
    rate = x[0] * k2_ref / (1 + x[1])
    curve, value = np.empty(len(minutes) - 1, x.dtype), 0 * rate
    for j in range(1, len(minutes)):
        h = minutes[j] - minutes[j - 1]
        phi1 = -np.expm1(-rate * h) / (rate * h)
        rise = (reference[j] - reference[j - 1]) * (1 - phi1) / (rate * h)
        value += h * (phi1 * (reference[j - 1] - rate * value) + rise)
        curve[j - 1] = x[0] * (reference[j] + (k2_ref - rate) * value)
    return curve


@numba.njit
def _srtm2_jacobian(x, k2_ref, minutes, reference):
    """By complex steps, which are exact to rounding. They cost less than SciPy's own overhead."""
    steps = 1e-30j * np.eye(2)
    first = _srtm2(x + steps[0], k2_ref, minutes, reference)
    return np.stack((first, _srtm2(x + steps[1], k2_ref, minutes, reference)), axis=1).imag * 1e30


def measure_srtm2(count=1_000_000):
    """Runs in a new process. SciPy is handed the k2_ref that invjax had to find."""
    curves, frames, reference, weights = _reference_study(count)

    def ours(curves):
        return kin.fit(kin.SRTM2(), curves, frames, reference, weights=weights)

    ours(curves[:10_000])
    seconds, result = harness.timed(lambda: ours(curves))
    k2_ref, roots = float(result.params["k2_ref"][0]), np.sqrt(weights)
    line = np.append(0, frames.mid / 60), np.append(0, reference.curve)

    def residual(x, curve):
        return roots * (_srtm2(x, k2_ref, *line) - curve)

    def jacobian(x, _):
        return roots[:, None] * _srtm2_jacobian(x, k2_ref, *line)

    def theirs(curve):
        box = (1e-4, -0.9), (10, 30)
        return least_squares(residual, (1, 1), jacobian, bounds=box, args=(curve,)).x[1]

    _check_jacobian(residual, jacobian, (1, 1), 0.0)
    theirs(curves[0])
    peer_seconds, binding = harness.timed(lambda: [theirs(curve) for curve in curves[:300]])
    gap = float(np.median(np.abs(result.params["BPND"][:300] / np.array(binding) - 1)))
    found = {"ours": seconds / count, "peer": peer_seconds / 300, "gap": gap, "k2_ref": k2_ref}
    print(json.dumps(found | {"memory": harness.peak_memory() - curves.nbytes}))


def srtm2():
    code = "from benchmarks import kinetics; kinetics.measure_srtm2()"
    found = json.loads(harness.in_new_process(code))
    ratio = found["peer"] / found["ours"]
    harness.report(
        "an SRTM2 curve of a million, with k2_ref shared; the process's memory, less the data",
        harness.duration(found["ours"]),
        f"SciPy and Numba {harness.duration(found['peer'])}",
        f"{ratio:.0f} x",
        harness.goal("100 x and 2 GB", ratio >= 100 and found["memory"] < 2e9),
        f"BPND differs by {found['gap']:.1%}; k2_ref is {found['k2_ref']:.4f}, of 0.1",
        memory=found["memory"],
    )


def measure_alone():
    """Runs in a new process. The curves are made first, so their compilation is not counted."""
    few, other, many = study(100_000), study(50_000, subject="flfp_2"), study(1_000_000)
    before = harness.compile_time()
    found = {"first": harness.timed(lambda: fit(few[0][:1000], *few[1:]))[0]}
    found["compile"], before = harness.compile_time() - before, harness.compile_time()
    found["other"] = harness.timed(lambda: fit(other[0][:900], *other[1:]))[0]
    found["again"] = harness.compile_time() - before
    found["few"] = harness.timed(lambda: fit(*few))[0]
    found["many"], result = harness.timed(lambda: fit(*many))
    assert np.isfinite(result.rss).all()
    print(json.dumps(found | {"memory": harness.peak_memory() - many[0].nbytes}))


def first_call_and_memory():
    code = "from benchmarks import kinetics; kinetics.measure_alone()"
    found = json.loads(harness.in_new_process(code))
    first, other, few, many = (
        harness.duration(found[k]) for k in ("first", "other", "few", "many")
    )
    target = harness.goal("10 s", found["first"] < 10)
    harness.report("the first fit of 1,000 curves", first, target=target, compile=found["compile"])
    target = harness.goal("no compiling", found["again"] < 0.05)
    harness.report("then another subject", other, target=target, compile=found["again"])
    harness.report(
        "a million curves; the memory of the whole process, less the data",
        many,
        f"a tenth of them {few}",
        f"{found['many'] / found['few']:.1f} x the time",
        harness.goal("2 GB", found["memory"] < 2e9),
        memory=found["memory"],
    )


if __name__ == "__main__":
    harness.main(regional_noise, voxel_noise, first_call_and_memory, shared_delay, checks, srtm2)
