"""`regularize` beside SciPy. `regularization_studies` has the figures that are not times."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from scipy.interpolate import make_smoothing_spline

import invjax as ij
from benchmarks import harness
from benchmarks.harness import duration, race, report, seconds
from invjax import tomography as tomo
from invjax._numerics.cg import cg

difference = ij.operators.difference


def gradient_penalty(shape):
    return ij.operators.stack([difference(shape, axis=0), difference(shape, axis=1)])


def first_call(function):
    """The time of a call that may compile, and its result."""
    results = []
    elapsed = seconds(lambda: results.append(function()) or results)
    return elapsed, results[0]


def row(case, times, first, peer, target, accuracy):
    ours = f"{duration(times[0])} (first call {duration(first)})"
    ratio = f"{times[0] / times[1]:.2f}"
    report(case, ours, f"{peer} {duration(times[1])}", ratio, target, accuracy)


def relative(a, b):
    return float(np.linalg.norm(np.ravel(a) - np.ravel(b)) / np.linalg.norm(b))


def dense():
    s, t = np.linspace(0, 1, 2000), np.linspace(0, 1, 1000)
    A = np.exp(-np.abs(s[:, None] - t[None, :]) / 0.05)
    y = A @ np.sin(6 * t) + np.random.default_rng(0).standard_normal(2000)
    first, fit = first_call(lambda: ij.regularize(A, y))
    times = race(
        lambda: ij.regularize(A, y).x, lambda: scipy.linalg.svd(A, full_matrices=False), rounds=3
    )
    U, values, Vt = scipy.linalg.svd(A, full_matrices=False)
    lead = values ** (2 * float(fit.order) + 1)
    error = relative(fit.x, Vt.T @ (lead / (lead * values + float(fit.strength)) * (y @ U)))
    assert error < 1e-8
    note = f"x within {error:.0e} of the formula on SciPy's SVD"
    row("dense 2000 x 1000, default rule", times, first, "thin SVD", "at most 1.5", note)


def volcano():
    data = dict(np.load(harness.reference_data() / "mgcv" / "volcano_full.npz"))

    def ours():
        return ij.regularize(data["A"], data["y"], penalty=[data["J0"], data["J1"]])

    first, fit = first_call(ours)
    times = race(lambda: ours().x, lambda: scipy.linalg.svd(data["A"], full_matrices=False))
    error = np.abs(fit.strength / data["reml_sp"] - 1).max()
    assert error < 0.01
    note = f"strengths within {error:.0e} of mgcv's"
    row("volcano, 5307 x 432, two penalties", times, first, "thin SVD", "at most 4", note)


def signal(n):
    """A sine with 1000 points to the period, and noise of 0.1."""
    truth = np.sin(2 * np.pi * np.arange(n) / 1000)
    return truth, truth + 0.1 * np.random.default_rng(0).standard_normal(n)


def smooth(y):
    return ij.regularize(ij.operators.identity(len(y)), y, penalty=difference(len(y), order=2))


def peak_of(call):
    """The peak memory of a process that makes only this call."""
    code = f"from benchmarks.regularization import *; {call}.x.block_until_ready()"
    return f"{int(harness.in_new_process(code + '; print(harness.peak_memory())')) / 1e9:.2f} GB"


def smoothing():
    (_, long), (_, short), (truth, shortest) = (signal(10**k) for k in (6, 5, 4))
    first, fit = first_call(lambda: smooth(long))
    times = race(lambda: smooth(long).x, lambda: smooth(short).x, rounds=2)
    J = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(len(long) - 2, len(long)))
    K = float(fit.strength) * (J.T @ J)
    bands = [np.pad(K.diagonal(k), (0, k)) + (k == 0) for k in range(3)]
    error = relative(fit.x, scipy.linalg.solveh_banded(bands, long, lower=True))
    assert error < 1e-6
    assert abs(fit.noise_std / 0.1 - 1) < 0.01
    note = f"peak {peak_of('smooth(signal(10**6)[1])')}; x within {error:.0e} of solveh_banded"
    row("smoothing 1e6 points, GML", times, first, "1e5 points", "at most 12, under 2 GB", note)

    first, fit = first_call(lambda: smooth(shortest))
    grid = np.arange(len(shortest), dtype=float)
    peer, spline = first_call(lambda: make_smoothing_spline(grid, shortest)(grid))
    times = [*race(lambda: smooth(shortest).x), peer]
    note = f"error {relative(fit.x, truth):.4f}, SciPy's {relative(spline, truth):.4f}"
    row("smoothing 1e4 points, GML", times, first, "make_smoothing_spline", "", note)


def inpainting_data(n=256):
    rng = np.random.default_rng(0)
    y = np.asarray(ij.problems.blur_2d(n).x) + 0.2 * rng.standard_normal((n, n))
    return y, (rng.random((n, n)) > 0.3).astype(float)


def inpaint(y, weights):
    penalty = gradient_penalty(y.shape)
    return ij.regularize(ij.operators.identity(y.shape), y, penalty=penalty, weights=weights)


def inpaint_by_splu(y, weights):
    """The same search: the same grid, up to where the fit stops changing, and Brent's method."""
    J, w, y = gradient_penalty(y.shape).to_scipy(), weights.ravel(), y.ravel()
    K, W = (J.T @ J).tocsc(), scipy.sparse.diags_array(w, format="csc")

    def merit(u):
        factors = scipy.sparse.linalg.splu(W + np.exp(u) * K)
        x = factors.solve(w * y)
        log_det = np.log(np.abs(factors.U.diagonal())).sum() - (y.size - 1) * u
        return np.log(w @ (y - x) ** 2 + np.exp(u) * (x @ (K @ x))) + log_det / (w.sum() - 1)

    grid = np.linspace(-27, 31, 16)[4:14] + np.log(w.mean() / 4)
    best = np.argmin([merit(u) for u in grid])
    bounds, options = grid[[best - 1, best + 1]], {"xatol": 1e-4}
    return np.exp(scipy.optimize.minimize_scalar(merit, bounds=bounds, options=options).x)


def inpainting():
    data = inpainting_data()
    first, fit = first_call(lambda: inpaint(*data))
    peer, strength = first_call(lambda: inpaint_by_splu(*data))
    times = seconds(lambda: inpaint(*data).x), peer
    error = abs(fit.strength / strength - 1)
    assert error < 1e-3
    note = f"peak {peak_of('inpaint(*inpainting_data())')}; strength within {error:.0e}"
    case = "256 x 256 image, 30 % missing, exact GML"
    row(case, times, first, "the same search on splu", "at most 1, under 2 GB", note)


@jax.jit
def plain_solve(A, y, J, weights, strength):
    """Conjugate gradients on the normal equations, to `regularize`'s default rtol."""

    def normal(x):
        return A.T @ (weights * (A @ x)) + strength * (J.T @ (J @ x))

    return cg(normal, A.T @ (weights * y), rtol=1e-6, max_steps=10_000).x


def against_plain_solves(case, A, y, **options):
    first, fit = first_call(lambda: ij.regularize(A, y, **options))
    assert fit.engine == "matrix-free"
    J = options.get("penalty", ij.operators.identity(A.in_shape))
    # Above order 0 the plain solve is Tikhonov's with the same cut-off.
    arguments = A, y, J, options.get("weights", 1.0), fit.strength ** (1 / (fit.order + 1))
    times = race(
        lambda: ij.regularize(A, y, **options).x, lambda: plain_solve(*arguments), rounds=1
    )
    x = plain_solve(*arguments)
    if fit.order > 0:
        x = by_lanczos(A, y, fit)
    error = relative(fit.x, x)
    assert error < 5e-3
    spread = fit.strength_std / fit.strength
    note = (
        f"order {fit.order:g}; strength +- {spread:.1%}; x within {error:.0e} of a separate solve"
    )
    row(case, times, first, "one plain solve", "at most 10", note)


def by_lanczos(A, y, fit, steps=250):
    """The filter of the fit's order on a stored and reorthogonalized Krylov basis."""
    gram = jax.jit(lambda A, v: (A.T @ (A @ v.reshape(A.in_shape))).ravel())
    start = np.ravel(A.T @ y)
    basis, T = np.zeros((steps + 1, start.size)), np.zeros((steps, steps))
    basis[0] = start / np.linalg.norm(start)
    for k in range(steps):
        w = np.asarray(gram(A, basis[k]))
        T[k, : k + 1] = basis[: k + 1] @ w
        w = w - T[k, : k + 1] @ basis[: k + 1]
        basis[k + 1] = w / np.linalg.norm(w)
    values, vectors = np.linalg.eigh(T)
    lead = np.maximum(values, 0) ** float(fit.order)
    gain = lead / (lead * values + float(fit.strength))
    return np.linalg.norm(start) * (vectors @ (gain * vectors[0])) @ basis[:steps]


def blur():
    problem = ij.problems.blur_2d(512)
    A, y = problem.A, problem.noisy(0.01)
    against_plain_solves("512 x 512 blur, default", A, y)
    against_plain_solves("512 x 512 blur, differences", A, y, penalty=gradient_penalty(A.in_shape))


def pet():
    data = np.load(harness.reference_data() / "tomography" / "pet_transmission.npz")
    angles = np.deg2rad(data["angles_deg"].astype(float))
    geometry = tomo.ParallelBeam(angles, detectors=160, spacing=0.3375, center=80.0)
    A = tomo.projector(geometry, shape=(128, 128), pixel_size=0.42)
    counts = jnp.asarray(data["counts"], float)
    y = -jnp.log(jnp.maximum(counts, 1) / data["flat"].astype(float))
    against_plain_solves("PET scan, default", A, y)
    penalty = gradient_penalty(A.in_shape)
    against_plain_solves("PET scan, weights and differences", A, y, penalty=penalty, weights=counts)


if __name__ == "__main__":
    warnings.simplefilter("error", ij.SolveWarning)
    harness.main(dense, volcano, smoothing, inpainting, blur, pet)
