"""The speed of `Estimator`, beside SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse.linalg

import invjax as ij
from benchmarks import estimation_problems as problems
from benchmarks.harness import (
    costs,
    faster,
    goal,
    in_new_process,
    main,
    race,
    reference_data,
    report,
    size,
)
from invjax.studies import fessler

SHAPE = (128, 128)
POISSON = ij.noise.Poisson()


def distance(x, reference):
    return np.linalg.norm(np.ravel(x) - np.ravel(reference)) / np.linalg.norm(reference)


def pet_estimator(rtol=None):
    return ij.Estimator(problems.pet_objective, jnp.zeros(SHAPE), lower=0.0, rtol=rtol)


def scipy_matrices(A):
    """The projector, its transpose and the Hessian of the penalty, each stored by rows."""
    matrix = A.to_scipy()
    D = scipy.sparse.vstack([ij.operators.difference(SHAPE, axis=a).to_scipy() for a in (0, 1)])
    return matrix, matrix.T.tocsr(), (1500 * D.T @ D).tocsr()


def reconstruction():
    counts, args = problems.pet_scan(reference_data())
    (A, At, R), y, blank = scipy_matrices(args[0]), counts.ravel(), np.ravel(args[1])

    def value_and_gradient(x):
        integrals, smooth = A @ x, R @ x
        mean = blank * np.exp(-integrals)
        return mean.sum() + y @ integrals + x @ smooth / 2, At @ (y - mean) + smooth

    def peer(**options):
        start, bounds = np.zeros(A.shape[1]), scipy.optimize.Bounds(0, np.inf)
        return scipy.optimize.minimize(
            value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    best = peer(ftol=0, gtol=0, maxiter=200)
    for label, options in (("SciPy's default", {}), ("tight", {"ftol": 1e-14})):
        # The loosest tolerance at which we are at least as accurate as SciPy.
        error = distance(peer(**options), best)
        for rtol in 10 ** -np.arange(2, 9, 0.5):
            estimator = pet_estimator(float(rtol))
            if (our_error := distance(estimator(counts, args).x, best)) <= error:
                break
        timing = race(partial(estimator, counts, args), partial(peer, **options), rounds=3)
        note = f"errors {our_error:.0e} (rtol {rtol:.0e}) and {error:.0e}"
        faster(f"PET reconstruction, {label} accuracy", timing, "L-BFGS-B", 2, note)


def scipy_map(A, At, R, mask, weights, counts, probes=32):
    """The root mean square of CG solves with the Hessian on the pixels of `mask`."""
    H = scipy.sparse.linalg.LinearOperator(
        R.shape, lambda v: mask * (At @ (weights * (A @ v)) + R @ v), dtype=float
    )
    noise = counts.ravel() ** 0.5 * np.random.default_rng(0).choice([-1, 1], (probes, counts.size))
    solves = [scipy.sparse.linalg.cg(H, mask * (At @ z), rtol=1e-5)[0] for z in noise]
    return np.sqrt(np.mean(np.square(solves), axis=0))[mask]


def probe_map():
    counts, args = problems.pet_scan(reference_data())
    u = pet_estimator().uncertainty(counts, POISSON, args)
    (A, At, R), free = scipy_matrices(args[0]), np.ravel(u.x) > 0
    weights = np.ravel(args[1]) * np.exp(-(A @ np.ravel(u.x)))
    peers = {
        "CG": (A, At, R, free),
        "CG on a copy of the free columns": (A[:, free], At[free], R[free][:, free], free[free]),
    }
    solves = (partial(scipy_map, *matrices, weights, counts) for matrices in peers.values())
    timing = race(lambda: u.std(probes=32), *solves, rounds=1, warm_up=False)
    for i, label in enumerate(peers):
        ratio = np.nanmean(timing.answers[0]) / np.mean(timing.answers[1 + i])
        note = f"both solve to 1e-5; the means of the maps are as {ratio:.3f} to 1"
        faster("PET map of deviations, 32 probes", timing, label, 10, note, i)


def pixel_variance():
    _, truth, mean, args = fessler.thorax_scan(1e6)
    estimator = ij.Estimator(fessler.thorax_objective, 0 * truth, lower=0.0)
    pixel, counts = (0 * truth).at[32, 64].set(1), POISSON.sample(mean)
    u = estimator.uncertainty(mean, POISSON, args)
    timing = race(
        lambda: estimator.uncertainty(mean, POISSON, args).variance(pixel),
        lambda: estimator(counts, args).x,
        lambda: u.variance(pixel),
        rounds=3,
    )
    case = "a pixel's variance in Fessler's problem, with the noise-free solve"
    note = f"the paper takes 2; each further pixel takes {timing.peers[1] / timing.peers[0]:.1f}"
    costs(case, timing, "a reconstruction", None, note)


def small_fits():
    rng, t, count = np.random.default_rng(0), np.linspace(0, 4, 50), 10_000
    a, k, c = rng.uniform([1, 0.5, 0], [3, 2, 1], (count, 3)).T[..., None]
    curves, start = a * np.exp(-k * t) + c + 0.05 * rng.normal(size=(count, 50)), [1.0, 1.0, 0.0]
    fits = []

    def ours(rtol):
        def residual(p, y, t):
            return p[0] * jnp.exp(-p[1] * t) + p[2] - y

        def fit(y):
            u = ij.Estimator.least_squares(residual, start, rtol=rtol).uncertainty(y, args=t)
            return u.x, u.std()

        return partial(jax.jit(jax.vmap(fit)), curves)

    def peer():
        for y in curves:
            x, covariance = scipy.optimize.curve_fit(
                lambda t, a, k, c: a * np.exp(-k * t) + c, t, y, start
            )
            fits.append((x, np.sqrt(np.diag(covariance))))

    exact = ours(1e-12)()
    for label, rtol in (("SciPy's accuracy", 1e-5), ("default accuracy", None)):
        timing = race(ours(rtol), peer, rounds=2, warm_up=False)
        answers = timing.answers[0][0], np.array(fits[:count])[:, 0]
        errors = (np.max(abs(x - exact[0]) / exact[1]) for x in answers)
        note = "largest errors {:.0e} and {:.0e} deviations".format(*errors)
        case = f"10,000 fits of 3 parameters with error bars, {label}"
        faster(case, timing, "curve_fit", 30, note)


def layer():
    counts, args = problems.pet_scan(reference_data())
    halves = np.random.default_rng(0).binomial(counts.astype(int), 0.5, (8, *counts.shape))
    scans, args, estimator = jnp.asarray(halves, float), (args[0], args[1] / 2), pet_estimator()

    def solve(y, args):
        return estimator(y, args).x

    single, batch = jax.jit(solve), jax.jit(jax.vmap(solve, (0, None)))
    gradient = jax.jit(jax.grad(lambda y, args: jnp.sum(solve(y, args) ** 2)))
    one = partial(single, scans[0], args)
    timing = race(partial(gradient, scans[0], args), one, rounds=3)
    step = 1e-4 * scans[0]
    ahead, behind = (jnp.sum(single(scans[0] + s, args) ** 2) for s in (step, -step))
    error = abs((ahead - behind) / 2 / jnp.vdot(timing.answers[0], step) - 1)
    costs("PET solve and its gradient", timing, "the solve", 3, f"{error:.0e} from differences")
    timing = race(partial(batch, scans, args), one, rounds=3)
    note = f"differ by {distance(timing.answers[0][0], timing.answers[1]):.0e}"
    costs("8 PET solves in a batch", timing, "one", 3, note)


def large_map():
    code = """
import jax, jax.numpy as jnp, invjax as ij
from benchmarks import estimation_problems as problems, harness
counts, args = problems.pet_scan(harness.reference_data(), size=256)
estimator = ij.Estimator(problems.pet_objective, jnp.zeros((256, 256)), lower=0.0, rtol=1e-4)
u = estimator.uncertainty(counts, ij.noise.Poisson(), args)
assert jnp.array_equal(jnp.isfinite(u.std(probes=32)), u.x > 0)
print(harness.peak_memory(), sum(leaf.nbytes for leaf in jax.tree.leaves(args[0])))
"""
    peak, matrix = map(float, in_new_process(code).split())
    verdict = f"{size(peak - matrix)} more", goal("2 GB more", peak - matrix < 2e9)
    case = "the whole process of a 256 x 256 map"
    report(case, size(peak), f"its matrix {size(matrix)}", *verdict, memory=peak)


if __name__ == "__main__":
    main(reconstruction, probe_map, pixel_variance, small_fits, layer, large_map)
