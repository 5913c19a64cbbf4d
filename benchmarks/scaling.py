"""Each verb at a usual size and at ten times that. Kinetics and smoothing have their own rows."""

import jax.numpy as jnp
import numpy as np

import invjax as ij
from benchmarks.harness import costs, main, race
from invjax import tomography as tomo
from invjax.tomography import objectives

# Ten times the work, with room for what no longer fits in the cache.
LINEAR = 20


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


if __name__ == "__main__":
    main(iterate, regularize, estimator)
