"""Each verb at a usual size and at ten times that, and tomography at the size of real scans.

Kinetics and smoothing have their own rows.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import invjax as ij
from benchmarks.harness import costs, duration, goal, main, race, report
from invjax import tomography as tomo
from invjax.tomography import objectives

# Ten times the work, with room for what no longer fits in the cache.
LINEAR = 20
# The time for each voxel and view may grow by this much from a small scan to a large one.
FLAT = 1.3


def compare(case, prepare, usual, tenfold, what):
    """`prepare(size)` gives a call, and a function that says how good its answer is."""
    (large, judge_large), (small, judge_small) = prepare(tenfold), prepare(usual)
    timing = race(large, small, rounds=2)
    note = f"{what} {judge_large(timing.answers[0]):.3g} and {judge_small(timing.answers[1]):.3g}"
    costs(case, timing, "a tenth", LINEAR, note)


def iterate():
    def prepare(views):
        geometry = tomo.ParallelBeam(np.arange(views) * np.pi / views, detectors=128)
        A, x = tomo.projector(geometry, (128, 128)), tomo.shepp_logan(128).image((128, 128))
        problem = ij.problems.Problem(A, x, A @ x)
        y, options = problem.noisy(0.1), {"max_steps": 30, "full_history": True}
        return lambda: ij.iterate(A, y, ij.CGLS(), stop=ij.GCV(), **options).x, problem.error

    compare("`iterate`: 30 steps of CGLS with GCV, 900 views", prepare, 90, 900, "errors")


def regularize():
    def tall(rows):
        problem = ij.problems.with_spectrum(ij.problems.spectrum(1e-3, size=300), rows=rows)
        y = problem.noisy(0.05)
        return lambda: ij.regularize(problem.A, y).x, problem.error

    def blurred(size):
        problem = ij.problems.blur_2d(size)
        y = problem.noisy(0.01)
        return lambda: ij.regularize(problem.A, y).x, problem.error

    compare("`regularize`: dense, 20,000 x 300", tall, 2000, 20_000, "errors")
    compare("`regularize`: matrix-free, 405 x 405 blur", blurred, 128, 405, "errors")


def deblurring(size):
    def objective(x, y, A):
        penalty = objectives.roughness(x, potential=objectives.hyperbola(0.1))
        return objectives.weighted_least_squares(x, y, A) + 0.02 * penalty

    problem = ij.problems.blur_2d(size)
    return ij.Estimator(objective, jnp.zeros((size, size))), problem, problem.noisy(0.05)


def estimator():
    def solve(size):
        estimator, problem, y = deblurring(size)
        return lambda: estimator(y, problem.A).x, problem.error

    def deviations(size):
        estimator, problem, y = deblurring(size)
        u = estimator.uncertainty(y, ij.noise.Gaussian(std=problem.noise_std(0.05)), problem.A)
        return lambda: u.std(probes=32), np.mean

    compare("`Estimator`: edge-preserving deblurring, 202 x 202", solve, 64, 202, "errors")
    compare("`uncertainty`: its map from 32 probes", deviations, 64, 202, "mean deviations")


def growth(scan, large, small, stop):
    """`scan(side)` gives a projector. Both sizes get the same work, in float32."""
    operators, solver = (scan(large), scan(small)), "CGLS with GCV" if stop else "CGLS"
    data = [jax.random.uniform(jax.random.key(0), A.out_shape, "float32") for A in operators]
    views, axes = operators[0].out_shape[0], len(operators[0].in_shape)
    works = {
        "Forward and back": lambda A, y: A @ (A.T @ y),
        f"Two steps of {solver}, with set-up": lambda A, y: (
            ij.iterate(A, y, ij.CGLS(), stop=stop, max_steps=2).x
        ),
    }
    for name, work in works.items():
        run = jax.jit(work)
        timing = race(*(partial(run, A, y) for A, y in zip(operators, data, strict=True)), rounds=2)
        ratio = timing.ours / timing.peers[0] / (large / small) ** axes
        report(
            f"{name}, {large}^{axes} by {views} views",
            duration(timing.ours),
            f"{small}^{axes} {duration(timing.peers[0])}",
            f"{ratio:.2f} x the time for each {'voxel' if axes == 3 else 'pixel'}",
            goal(f"{FLAT} x", ratio <= FLAT),
            compile=timing.compile,
            memory=timing.memory,
        )


def cone(large=256, small=128, views=64):
    def scan(side):
        source = {"source_to_axis": 2 * side, "source_to_detector": 4 * side, "spacing": 2.0}
        angles = np.arange(views) * 2 * np.pi / views
        return tomo.projector(tomo.ConeBeam(angles, detectors=(side, side), **source), (side,) * 3)

    growth(scan, large, small, None)


def parallel(large=2048, small=512, views=256):
    def scan(side):
        geometry = tomo.ParallelBeam(np.arange(views) * np.pi / views, detectors=side)
        return tomo.projector(geometry, (side, side), model="linear")

    growth(scan, large, small, ij.GCV())


def phantoms():
    flat, solid = tomo.shepp_logan(2048), tomo.shepp_logan(256, dimensions=3)
    source = {"source_to_axis": 4096, "source_to_detector": 8192, "spacing": 2.0}
    fan = tomo.FanBeam(np.arange(1800) * np.pi / 900, detectors=2048, **source)
    for case, call in {
        "`Phantom.image`, 2048 x 2048": lambda: flat.image((2048, 2048)),
        "`Phantom.image`, 256^3": lambda: solid.image((256, 256, 256)),
        "`Phantom.sinogram`, fan, 1800 x 2048": lambda: flat.sinogram(fan),
    }.items():
        with jax.enable_x64(False):
            timing = race(call, rounds=1)
        target = goal("0.3 GB", timing.memory <= 0.3e9)
        report(f"{case}, float32", duration(timing.ours), target=target, memory=timing.memory)


if __name__ == "__main__":
    main(iterate, regularize, estimator, cone, parallel, phantoms)
