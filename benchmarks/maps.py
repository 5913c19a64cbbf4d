"""`kinetics.reconstruct` against frames that are reconstructed and then fitted.

`uptake`, `volume` and `coverage` print the tables of docs/kinetic-maps.md, and time nothing. The
counts and the scanner are in float32.
"""

import functools
import os
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import invjax as ij
from benchmarks import harness
from invjax import kinetics as kin
from invjax import operators as ops
from invjax.problems import _dynamic_pet

DRAWS = int(os.environ.get("DRAWS", 0))  # in place of each case's own number
SECONDS = np.repeat([15.0, 60, 180, 300], [8, 3, 5, 8])
FRAMES = kin.Frames(np.cumsum(SECONDS) - SECONDS, SECONDS)
PATLAK, LATE = kin.Patlak(20, unit="min"), slice(16, None)
REVERSIBLE = {"K1": np.array([0.1, 0.3, 0.25]), "k2": np.array([0.05, 0.08, 0.04])}


class Scan(NamedTuple):
    A: Any
    blood: kin.Blood
    half_life: float
    exposure: np.ndarray
    curves: np.ndarray  # of each pixel
    mean: np.ndarray
    background: np.ndarray
    head: np.ndarray
    regions: np.ndarray

    def draws(self, count):
        shape = (DRAWS or count, *self.mean.shape)
        return np.float32(np.random.default_rng(0).poisson(self.mean, shape))

    def direct(self, model, counts, **options):
        options |= {"background": self.background, "half_life": self.half_life}
        return kin.reconstruct(model, self.A, counts, FRAMES, self.blood, **options)

    def fitted(self, model, images, used=slice(None), **options):
        """The maps from the `used` frames' images, with the weights of their counts."""
        curves = np.zeros_like(self.curves)
        curves[..., used] = np.moveaxis(images, 0, -1) / self.exposure[used]
        typical = self.curves[self.head].mean(axis=0)
        weights = kin.count_weights(typical, FRAMES, half_life=self.half_life)
        options |= {"weights": weights, "mask": self.head}
        return kin.fit(model, curves, FRAMES, self.blood, **options).params


def simulated(size, *, trapped=True, counts=3e6, slices=None):
    """The head of `dynamic_pet` in 24 frames, with FDG or else a reversible tracer with C-11."""
    base = ij.problems.dynamic_pet(size, physics=True)
    model, params = (base.model, base.params) if trapped else (kin.OneTissue(), REVERSIBLE)
    half_life = base.half_life if trapped else 1222.0
    tissues = _dynamic_pet._ellipses(_dynamic_pet._TISSUES, size)
    head, tumour = tissues[0] > 0.99, tissues[2] > 0.99
    tissues[0] -= tissues[1] + tissues[2]

    # The decay is integrated over steps of 5 s.
    steps = kin.Frames(np.arange(0.0, 3600, 5), np.full(720, 5.0))
    seconds, firsts = 5 * np.exp2(-np.asarray(steps.mid) / half_life), np.int32(FRAMES.start // 5)
    exposure = np.add.reduceat(seconds, firsts)
    fine = np.asarray(kin.simulate(model, params, steps, base.blood))
    images = np.einsum("rf,rij->fij", np.add.reduceat(fine * seconds, firsts, axis=1), tissues)
    trues = np.asarray(jax.vmap(base.A.apply)(images)).clip(0)
    background = _dynamic_pet._scatter_and_randoms(base.A, trues)
    gain = float(counts / np.sum(trues + background))
    A, mean, background = gain * base.A, gain * (trues + background), gain * background
    if slices:
        A = ops.kron(ops.identity(slices), A)
        mean, background = (np.stack([a] * slices, axis=1) for a in (mean, background))
    A, background = A.astype(np.float32), np.float32(background)
    curves = np.moveaxis(images, 0, -1) / exposure
    regions = np.concatenate([base.regions, [tumour / tumour.sum()]])
    return Scan(A, base.blood, half_life, exposure, curves, mean, background, head, regions)


@eqx.filter_jit
def by_mlem(A, counts, background, steps):
    """Each frame's image after so many steps, or with None where GCV stops it."""

    def one(y, b):
        stop = ij.GCV() if steps is None else None
        return ij.iterate(A, y, ij.MLEM(background=b), stop=stop, max_steps=steps).x

    return jax.vmap(one)(counts, background)


@eqx.filter_jit
def mlem_path(A, counts, background, steps):
    """Each frame's image after 1 to `steps` steps."""

    def one(y, b):
        def step(x, _):
            return (ij.iterate(A, y, ij.MLEM(background=b), x0=x, max_steps=1).x,) * 2

        start = ij.iterate(A, y, ij.MLEM(background=b), max_steps=0).x
        return jax.lax.scan(step, start, length=steps)[1]

    return jax.vmap(one, out_axes=1)(counts, background)


def by_penalty(A, counts, background):
    options = {"noise": ij.noise.Poisson(), "penalty": ij.penalties.Smoothness()}
    pairs = zip(counts, background, strict=True)
    return np.array([ij.regularize(A, y, background=b, **options).x for y, b in pairs])


def errors(maps, truth, head):
    """The RMS of the bias, the noise and the whole error over the head, in % of the true mean."""
    error = 100 * (np.asarray(maps) - np.asarray(truth))[:, head] / np.asarray(truth)[head].mean()
    variance = error.var(axis=0, ddof=1).mean()
    bias = np.sqrt(max(np.mean(error.mean(axis=0) ** 2) - variance / len(error), 0))
    return bias, np.sqrt(variance), np.sqrt(np.mean(error**2))


def _compare(scan, model, name, draws, used, **options):
    """Print each route's errors with its own choices. Return the direct route's, and the truth."""
    true_images = np.moveaxis(scan.curves * scan.exposure, -1, 0)
    truth = scan.fitted(model, true_images[used], used, **options)[name]
    found = [scan.direct(model, y, **options) for y in draws]
    failed = sum(not maps.success for maps in found)
    routes = {f"reconstruct ({failed} failed)": [maps.params[name] for maps in found]}
    for label, images in {
        "MLEM stopped by GCV, then fit": lambda *given: by_mlem(*given, None),
        "regularize, then fit": by_penalty,
    }.items():
        each = (images(scan.A, y[used], scan.background[used]) for y in draws)
        routes[label] = [scan.fitted(model, x, used, **options)[name] for x in each]
    figures = {label: errors(maps, truth, scan.head) for label, maps in routes.items()}
    for label, (bias, noise, rms) in figures.items():
        print(f"  {label:<32} bias {bias:5.1f} %, noise {noise:5.1f} %, RMS {rms:5.1f} %")
    return next(iter(figures.values())), truth


def uptake():
    for counts in (3e5, 3e6):
        scan = simulated(24, counts=counts)
        draws, steps = scan.draws(8), np.array([2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64])
        print(f"Ki, 24 x 24, {counts:.0e} counts, {len(draws)} draws")
        (bias, noise, _), truth = _compare(scan, PATLAK, "Ki", draws, LATE)
        paths = (mlem_path(scan.A, y[LATE], scan.background[LATE], 64) for y in draws)
        maps = [[scan.fitted(PATLAK, x, LATE)["Ki"] for x in path[steps - 1]] for path in paths]
        curve = np.array([errors(each, truth, scan.head) for each in np.swapaxes(maps, 0, 1)])
        curve = curve[: curve[:, 0].argmin() + 1][::-1]
        theirs = np.interp(bias, curve[:, 0], curve[:, 1], left=np.nan, right=np.nan)
        print(f"  At equal bias, the noise is {noise / theirs:.2f} of that of MLEM's frames.")


def volume():
    scan = simulated(16, trapped=False)
    draws = scan.draws(3)
    print(f"VT, 16 x 16, 3e+06 counts, {len(draws)} draws")
    _compare(scan, kin.OneTissue(), "VT", draws, slice(None), fixed={"vB": 0.0})


def coverage():
    """The truth is Patlak's slope of the noise-free curves, to judge only the reconstruction."""
    scan = simulated(24)
    late = np.moveaxis(scan.curves * scan.exposure, -1, 0)[LATE]
    true = np.tensordot(scan.regions, np.nan_to_num(scan.fitted(PATLAK, late, LATE)["Ki"]))

    def means(params):
        return jax.numpy.tensordot(scan.regions, params["Ki"])

    found = (scan.direct(PATLAK, y) for y in scan.draws(40))
    kinds = "allow", "remove", "ignore"
    found = np.array([[maps.propagate(means, bias=kind) for kind in kinds] for maps in found])
    print(f"{len(found)} draws: white matter, grey matter, the tumour's middle, the whole tumour")
    for kind, (value, std) in zip(kinds, found.transpose(1, 2, 0, 3), strict=True):
        columns = {
            "covered, %": 100 * np.mean(abs(value - true) <= 1.96 * std, axis=0),
            "mean std / scatter": std.mean(axis=0) / value.std(axis=0, ddof=1),
            "scatter, %": 100 * value.std(axis=0, ddof=1) / true,
            "bias, %": 100 * (value.mean(axis=0) / true - 1),
        }
        for name, values in columns.items():
            print(f"  {kind:<8}{name:<20}" + "".join(f"{value:8.2f}" for value in values))


def speed():
    scan = simulated(128, counts=1e7)
    counts = scan.draws(1)[0]
    timing = harness.race(
        lambda: scan.direct(PATLAK, counts).params,
        lambda: by_mlem(scan.A, counts, scan.background, None),
        rounds=1,
    )
    case = "Patlak maps at 128 x 128 from 24 frames"
    harness.costs(case, timing, "24 frames by MLEM and GCV", 1, "")
    by_penalty(scan.A, counts[-1:], scan.background[-1:])
    frames = harness.timed(lambda: by_penalty(scan.A, counts, scan.background))[0]
    harness.costs(case, timing._replace(peers=[frames]), "24 frames by regularize", 1, "")
    peak = harness.peak_memory()
    harness.report("the peak memory of all this", harness.size(peak), target=_under_2_gb(peak))


def _under_2_gb(peak):
    return harness.goal("2 GB", peak < 2e9)


def slices():
    scans = [simulated(48, slices=count) for count in (10, 1)]
    calls = [functools.partial(scan.direct, PATLAK, scan.draws(1)[0]) for scan in scans]
    harness.costs("Patlak maps of 10 slices", harness.race(*calls, rounds=1), "one slice", 10, "")


if __name__ == "__main__":
    harness.main(uptake, volume, coverage, speed, slices)
