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
from benchmarks.harness import costs, faster, race
from invjax import tomography as tomo
from invjax._numerics.linear.cg import cg

difference = ij.operators.difference


def gradient_penalty(shape):
    return ij.operators.stack([difference(shape, axis=0), difference(shape, axis=1)])


def relative(a, b):
    return float(np.linalg.norm(np.ravel(a) - np.ravel(b)) / np.linalg.norm(b))


def dense():
    s, t = np.linspace(0, 1, 2000), np.linspace(0, 1, 1000)
    A = np.exp(-np.abs(s[:, None] - t[None, :]) / 0.05)
    y = A @ np.sin(6 * t) + np.random.default_rng(0).standard_normal(2000)
    timing = race(
        lambda: ij.regularize(A, y), lambda: scipy.linalg.svd(A, full_matrices=False), rounds=3
    )
    fit, (U, values, Vt) = timing.answers
    lead = values ** (2 * float(fit.order) + 1)
    error = relative(fit.x, Vt.T @ (lead / (lead * values + float(fit.strength)) * (y @ U)))
    assert error < 1e-8
    note = f"x within {error:.0e} of the formula on SciPy's SVD"
    costs("dense 2000 x 1000, default rule", timing, "SciPy's SVD", 1.5, note)


def volcano():
    data = dict(np.load(harness.reference_data() / "mgcv" / "volcano_full.npz"))

    def ours():
        return ij.regularize(data["A"], data["y"], penalty=[data["J0"], data["J1"]])

    timing = race(ours, lambda: scipy.linalg.svd(data["A"], full_matrices=False))
    error = np.abs(timing.answers[0].strength / data["reml_sp"] - 1).max()
    assert error < 0.01
    note = f"strengths within {error:.0e} of mgcv's"
    costs("volcano, 5307 x 432, two penalties", timing, "SciPy's SVD", 4, note)


def signal(n):
    """A sine with 1000 points to the period, and noise of 0.1."""
    truth = np.sin(2 * np.pi * np.arange(n) / 1000)
    return truth, truth + 0.1 * np.random.default_rng(0).standard_normal(n)


def smooth(y):
    return ij.regularize(ij.operators.identity(len(y)), y, penalty=difference(len(y), order=2))


def smoothing():
    (_, long), (_, short), (truth, shortest) = (signal(10**k) for k in (6, 5, 4))
    timing = race(lambda: smooth(long), lambda: smooth(short), rounds=2)
    fit = timing.answers[0]
    J = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(len(long) - 2, len(long)))
    K = float(fit.strength) * (J.T @ J)
    bands = [np.pad(K.diagonal(k), (0, k)) + (k == 0) for k in range(3)]
    error = relative(fit.x, scipy.linalg.solveh_banded(bands, long, lower=True))
    assert error < 1e-6
    assert abs(fit.noise_std / 0.1 - 1) < 0.01
    note = f"x within {error:.0e} of solveh_banded"
    costs("smoothing 1e6 points, GML", timing, "1e5 points", 12, note)

    grid = np.arange(len(shortest), dtype=float)
    calls = lambda: smooth(shortest).x, lambda: make_smoothing_spline(grid, shortest)(grid)
    timing = race(*calls, rounds=1, warm_up=False)
    note = "errors {:.4f} and {:.4f}".format(*(relative(x, truth) for x in timing.answers))
    faster("smoothing 1e4 points, GML", timing, "make_smoothing_spline", None, note)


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
    timing = race(lambda: inpaint(*data), lambda: inpaint_by_splu(*data), rounds=1, warm_up=False)
    error = abs(timing.answers[0].strength / timing.answers[1] - 1)
    assert error < 1e-3
    case, note = "256 x 256 image, 30 % missing, exact GML", f"strengths differ by {error:.0e}"
    costs(case, timing, "the same search on splu", 1, note)


@jax.jit
def plain_solve(A, y, J, weights, strength):
    """Conjugate gradients on the normal equations, to `regularize`'s default rtol."""

    def normal(x):
        return A.T @ (weights * (A @ x)) + strength * (J.T @ (J @ x))

    return cg(normal, A.T @ (weights * y), rtol=1e-6, max_steps=10_000).x


def against_plain_solves(case, A, y, **options):
    J, fits = options.get("penalty", ij.operators.identity(A.in_shape)), []

    def ours():
        fits[:] = [ij.regularize(A, y, **options)]
        return fits

    def plain():  # Above order 0 it is Tikhonov's solve with the same cut-off.
        strength = float(fits[0].strength) ** (1 / (float(fits[0].order) + 1))
        return plain_solve(A, y, J, options.get("weights", 1.0), strength)

    timing = race(ours, plain, rounds=2)
    (fit,), x = timing.answers
    assert fit.engine == "matrix-free"
    if fit.order > 0:
        x = by_lanczos(A, y, fit)
    error = relative(fit.x, x)
    assert error < 5e-3
    spread = fit.strength_std / fit.strength
    note = (
        f"order {fit.order:g}; strength +- {spread:.1%}; x within {error:.0e} of a separate solve"
    )
    costs(case, timing, "one plain solve", 10, note)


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


def two_strengths():
    y, weights = inpainting_data(128)
    A, penalties = ij.operators.identity(y.shape), [difference(y.shape, axis=k) for k in range(2)]

    def by(engine):
        return lambda: ij.regularize(A, y, penalty=penalties, weights=weights, engine=engine)

    timing = race(by("matrix-free"), by("sparse"), rounds=1)
    fit, exact = timing.answers
    gap = np.abs(fit.strength - exact.strength)
    assert (gap < 4 * fit.strength_std).all()
    most, error = np.max(gap / exact.strength), relative(fit.x, exact.x)
    note = f"strengths differ by {most:.1%}, and x by {error:.1%}"
    faster("128 x 128 image, two strengths, matrix-free GML", timing, "exact GML", None, note)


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
    harness.main(dense, volcano, smoothing, inpainting, two_strengths, blur, pet)
