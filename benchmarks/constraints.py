"""Total variation and bounds, beside PyProximal, SCICO, svmbir and SciPy's `nnls`."""

import contextlib
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import invjax as ij
from benchmarks import constraints_quality as quality
from benchmarks.harness import costs, duration, faster, main, race, report, size, timed
from invjax import tomography as tomo

TV = ij.penalties.TotalVariation()
LOW = np.float32
PATIENCE = 25  # seconds, for one setting of a peer


def posed(kind, side):
    """An operator, noisy data, and a plausible strength, in float32."""
    rng, shape = np.random.default_rng(0), (side, side)
    x = LOW(tomo.shepp_logan(side).image(shape))
    if kind == "deblurring":
        profile = np.exp(-(np.arange(-8, 9) ** 2) / 8)
        kernel = LOW(np.outer(profile, profile) / profile.sum() ** 2)
        A, noise, strength = (
            ij.operators.convolution(kernel, shape, boundary="periodic"),
            0.01,
            2e-3,
        )
    else:
        geometry = tomo.ParallelBeam(np.linspace(0, np.pi, 64, endpoint=False), detectors=side)
        A, noise, strength = tomo.projector(geometry, shape).astype(LOW), 0.3, 3.0
    return A, LOW(A @ x + noise * rng.normal(size=A.out_shape)), strength


def solver(A, strength, **options):
    return jax.jit(lambda A, y: ij.regularize(A, y, penalty=TV, strength=strength, **options).x)


def by_pyproximal(kind, A, y, strength):
    """Chambolle and Pock's method. It returns run(setting, steps, callback), and the settings."""
    import pylops
    import pyproximal

    shape, n = A.in_shape, A.in_size
    if kind == "deblurring":
        symbol = np.fft.rfft2(np.asarray(A @ np.eye(1, n, dtype=LOW).reshape(shape)))

        def filtered(factor):
            return lambda x: scipy.fft.irfft2(factor * scipy.fft.rfft2(x.reshape(shape))).ravel()

        B = pylops.FunctionOperator(filtered(symbol), filtered(symbol.conj()), n, n, dtype=LOW)
        norm = 1.0
    else:
        B = pylops.MatrixMult(A.to_scipy(), dtype=LOW)
        norm = float(scipy.sparse.linalg.svds(A.to_scipy(), 1, return_singular_vectors=False)[0])
    K = pylops.VStack([B * LOW(3 / norm), pylops.Gradient(shape, kind="forward", dtype=LOW)])
    misfit = pyproximal.L2(b=y.ravel() * LOW(3 / norm), sigma=2 * norm**2 / 9 / strength)
    g = pyproximal.VStack([misfit, pyproximal.L21(2)], nn=[y.size, 2 * n])

    def run(ratio, steps, callback=None):
        return pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(), g, K, np.zeros(n, LOW), ratio / 4.15, 1 / ratio / 4.15,
            niter=steps, callback=callback,
        )  # fmt: skip

    return run, (0.01, 0.03, 0.1)


def by_scico(kind, A, y, strength):
    """ADMM, with the exact solver for a convolution, and else conjugate gradients on our matrix."""
    from scico import functional, linop, loss
    from scico.optimize import admm

    shape = A.in_shape
    if kind == "deblurring":
        point = A @ np.eye(1, A.in_size, dtype=LOW).reshape(shape)
        B = linop.CircularConvolve(point, shape, input_dtype=LOW)
    else:
        B = linop.LinearOperator(shape, A.out_shape, A.apply, A.apply_transpose, LOW, LOW)
    # The exact solver needs differences across the boundary, where this image is 0.
    edges = {"circular": True} if kind == "deblurring" else {"append": 0}
    K, made = linop.FiniteDifference(shape, input_dtype=LOW, **edges), {}

    def run(rho, steps, callback=None):
        zero = jnp.zeros(shape, LOW)
        if rho not in made:  # One object for each setting, so that nothing compiles again.
            inner = admm.LinearSubproblemSolver(cg_kwargs={"tol": 1e-4, "maxiter": 10})
            made[rho] = admm.ADMM(
                loss.SquaredL2Loss(jnp.asarray(y), B, scale=1.0),
                [strength * functional.L21Norm()],
                [K],
                [rho * strength],
                x0=zero,
                subproblem_solver=admm.CircularConvolveSolver() if kind == "deblurring" else inner,
            )
        method = made[rho]
        method.x, (method.z_list, method.z_list_old), method.u_list = (
            zero,
            method.z_init(zero),
            method.u_init(zero),
        )
        for _ in range(steps):
            method.step()
            if callback:
                callback(method.x)
        return method.x

    return run, (3.0, 10.0, 30.0)


class _StopError(Exception):
    pass


def tuned(run, settings, distance, accuracy, limit=3000):
    """The peer at the best of its settings, stopped at the step that first reaches `accuracy`.

    It is None if no setting gets there within `PATIENCE`.
    """
    best = None
    for setting in settings:
        distances, deadline = [], time.perf_counter() + PATIENCE

        def watch(x, distances=distances, deadline=deadline):
            distances.append(distance(x))
            if distances[-1] <= accuracy or time.perf_counter() > deadline:
                raise _StopError

        with contextlib.suppress(_StopError):
            run(setting, limit, watch)
        if distances[-1] <= accuracy:
            best, limit = setting, len(distances)
    return None if best is None else (lambda: run(best, limit), limit)


def _total_variation(kind):
    A, y, strength = posed(kind, 256)
    exact, ours = solver(A, strength, rtol=3e-4)(A, y), solver(A, strength)

    def distance(x):
        return float(np.linalg.norm(np.ravel(x) - np.ravel(exact)) / np.linalg.norm(exact))

    accuracy = distance(ours(A, y))
    peers = {
        name: tuned(*peer(kind, A, y, strength), distance, accuracy)
        for name, peer in (("PyProximal", by_pyproximal), ("SCICO", by_scico))
    }
    reached = {name: found for name, found in peers.items() if found}
    timing = race(lambda: ours(A, y), *(run for run, _ in reached.values()), rounds=2)
    case, near = f"TV {kind}, 256 x 256, float32", f"within {100 * accuracy:.2g}% of the minimum"
    for which, (name, (_, steps)) in enumerate(reached.items()):
        faster(case, timing, name, 3, f"both {near}; the peer tuned, {steps} steps", which)
    for name in peers.keys() - reached:
        beside, note = f"{name} over {PATIENCE} s", f"no setting of the peer came {near}"
        report(case, duration(timing.ours), beside, accuracy=note)


def deblurring():
    _total_variation("deblurring")


def tomography():
    _total_variation("tomography")


def _choosing(kind):
    A, y, _ = posed(kind, 256)
    one = solver(A, float(ij.regularize(A, y, penalty=TV).strength))
    timing = race(lambda: ij.regularize(A, y, penalty=TV).x, lambda: one(A, y), rounds=1)
    costs(f"TV {kind} with the strength chosen", timing, "a solve at that strength", 8, "")


def choosing():
    _choosing("deblurring")
    _choosing("tomography")


def bounded():
    rng, A = np.random.default_rng(0), quality.kernels(100)["dipolar"]
    y = A @ quality.random_peaks(rng, 100)
    y += 0.01 * y.max() * rng.normal(size=len(y))
    D, side = np.diff(np.eye(100), 2, axis=0), np.r_[y, np.zeros(98)]

    def nnls(strength):
        return scipy.optimize.nnls(np.vstack([A, strength**0.5 * D]), side, maxiter=10_000)[0]

    timing = race(
        lambda: ij.regularize(A, y, penalty=D, lower=0.0),
        lambda: [nnls(strength) for strength in np.logspace(-4, 6, 40)],
    )
    fit = timing.answers[0]
    note = f"x within {np.abs(fit.x - nnls(float(fit.strength))).max():.0e}"
    faster("100 non-negative unknowns, with GCV", timing, "40 x `nnls`", 1, note)


def neutron():
    import svmbir

    from benchmarks.constraints_measured import sparse_view_test

    geometry, y, error = sparse_view_test()
    A = tomo.projector(geometry, (251, 251), model="linear").astype(LOW)

    def theirs():
        angles, offset = -np.asarray(geometry.angles) - np.pi / 2, float(geometry.center) - 125
        return svmbir.recon(y[:, None], angles, center_offset=offset, verbose=0)[0]

    penalty = ij.penalties.Huber()
    timing = race(lambda: ij.regularize(A, y, penalty=penalty, lower=0.0).x, theirs, rounds=1)
    # The two libraries draw their axes differently.
    turns = [
        np.rot90(image, k) for image in (timing.answers[1], timing.answers[1].T) for k in range(4)
    ]
    note = f"errors {error(timing.answers[0]):.3f} and {min(map(error, turns)):.3f}"
    costs("The neutron scan, Huber with GCV", timing, "svmbir's default", 1, note)


def growth():
    times = []
    for side in (256, 810):
        A, y, strength = posed("deblurring", side)
        solve = solver(A, strength).lower(A, y).compile()
        times.append(timed(lambda: solve(A, y))[0])  # noqa: B023
    held = solve.memory_analysis().temp_size_in_bytes
    note = f"{size(held)}, which is {held / y.nbytes:.0f} images"
    report(
        "TV deblurring, ten times the pixels",
        "",
        "",
        f"{times[1] / times[0]:.1f} x the time",
        "10 x",
        note,
    )


if __name__ == "__main__":
    main(deblurring, tomography, choosing, bounded, neutron, growth)
