"""The sparse kernels, ART, SIRT and the projector, beside SciPy, Numba and ASTRA."""

import astra
import jax
import numba
import numpy as np

import invjax as ij
from benchmarks.harness import duration, in_new_process, main, race, report
from benchmarks.matrices import SIZES, gap, matrix
from invjax import tomography as tomo
from invjax.operators._kernels.sweep import sweep

STEPS = 10


def compare(case, ours, peer, name, target, note, rounds=7, per=1):
    mine, theirs = (time / per for time in race(ours, peer, rounds=rounds))
    report(
        case, duration(mine), f"{name} {duration(theirs)}", f"{theirs / mine:.1f} x", target, note
    )


def products():
    one = jax.jit(lambda A, x: A @ x)
    many = jax.jit(jax.vmap(lambda A, x: A @ x, (None, 0)))
    for size in SIZES:
        A, csr, _, label = matrix(size)
        # SciPy gets a CSR copy of the transpose, which is its fastest form.
        for name, B, S in (("A x", A, csr), ("A' y", A.T, csr.T.tocsr())):
            X = np.random.default_rng(0).random((S.shape[1], 8))
            for case, apply, theirs, target in (
                (name, one, X[:, 0].copy(), "1.7 x"),
                (f"{name}, 8 columns", many, X, "4 x"),
            ):
                ours = jax.device_put(theirs.T.copy())
                calls = (lambda f=apply, B=B, x=ours: f(B, x), lambda S=S, x=theirs: S @ x)
                note = gap(calls[0]().T, calls[1]())
                compare(f"{case}, {label}", *calls, "SciPy", target, note, rounds=15)


@numba.njit
def numba_sweep(values, indices, indptr, gain, y, x):
    for i in range(len(y)):
        dot = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            dot += values[e] * x[indices[e]]
        step = gain[i] * (y[i] - dot)
        for e in range(indptr[i], indptr[i + 1]):
            x[indices[e]] += step * values[e]
    return x


def astra_run(size, algorithm, y):
    """A function that runs so many of ASTRA's iterations from zero, on the same geometry."""
    if size == "small":
        angles = np.arange(300) * np.pi / 150
        volume = astra.create_vol_geom(95, 95)
        rays, kind = astra.create_proj_geom("fanflat", 2.0, 101, angles, 190, 190), "line_fanflat"
    else:
        volume = astra.create_vol_geom(256, 256)
        rays = astra.create_proj_geom("parallel", 1.0, 256, np.arange(360) * np.pi / 360)
        kind = "line"
    options = astra.astra_dict(algorithm)
    options["ProjectorId"] = astra.create_projector(kind, rays, volume)
    options["ProjectionDataId"] = astra.data2d.create(
        "-sino", rays, y.reshape(astra.geom_size(rays))
    )
    image = options["ReconstructionDataId"] = astra.data2d.create("-vol", volume)
    options["option"] = {"Lambda": 0.025} if algorithm == "ART" else {}

    def run(count):
        astra.data2d.store(image, 0)
        astra.algorithm.run(astra.algorithm.create(options), count)
        return astra.data2d.get(image).ravel()

    return run


def art():
    for size in SIZES:
        art_on(size)


def art_on(size):
    A, csr, y, label = matrix(size)
    squares = (csr * csr).sum(axis=1)
    gain = 0.025 / np.where(squares > 0, squares, np.inf)
    # Unsigned indices spare Numba its test for negative ones.
    arrays = (csr.data, csr.indices.astype(np.uint32), csr.indptr.astype(np.uint32), gain, y)
    bare = jax.jit(
        lambda M, gain, y, order: sweep(M, np.zeros(M.columns), gain, gain * y, order=order)[0]
    )
    operands = jax.device_put((A.matrix, gain, y, np.arange(y.size, dtype=np.int32)))
    calls = (lambda: bare(*operands), lambda: numba_sweep(*arrays, np.zeros(A.in_size)))
    compare(f"ART sweep, {label}", *calls, "Numba", "1 x", gap(calls[0](), calls[1]()))

    def sweeps(A, y, count, **options):
        return ij.iterate(A, y, ij.ART(relaxation=0.025), max_steps=count, **options).x

    def with_residuals():
        x = np.zeros(A.in_size)
        for _ in range(STEPS):
            np.linalg.norm(y - csr @ numba_sweep(*arrays, x))
        return x

    calls = (lambda: sweeps(A, y, STEPS), with_residuals)
    case = f"ART sweep and its residual in `iterate`, {label}"
    compare(case, *calls, "Numba and SciPy", "1 x", gap(calls[0](), calls[1]()), 3, STEPS)

    rule = {"stop": ij.GCV(probes=7, patience=1), "full_history": True}
    probed = jax.jit(lambda A, y: sweeps(A, y, STEPS, **rule))
    with_gcv, without = (time / STEPS for time in race(lambda: probed(A, y), calls[0]))
    ratio = f"costs {with_gcv / without:.2f} x"
    report(
        f"the same with GCV and 7 probes, {label}",
        duration(with_gcv),
        f"without {duration(without)}",
        ratio,
        "costs 2 x",
    )

    single, run = (A.astype(np.float32), y.astype(np.float32)), astra_run(size, "ART", y)
    calls = (lambda: sweeps(*single, 1), lambda: run(y.size))
    note = gap(calls[0](), calls[1]()) + "; with set-up"
    compare(f"one ART sweep, float32, {label}", *calls, "ASTRA", "none", note, 1)


def sirt():
    for size in SIZES:
        A, _, y, label = matrix(size)
        single, run = (A.astype(np.float32), y.astype(np.float32)), astra_run(size, "SIRT", y)
        calls = (
            lambda single=single: ij.iterate(*single, ij.SIRT(), max_steps=50).x,
            lambda run=run: run(50),
        )
        note = gap(calls[0](), calls[1]()) + "; 50 steps with set-up"
        compare(f"SIRT step, float32, {label}", *calls, "ASTRA", "10 x", note, 1, 50)


def projector():
    angles = np.arange(192) * np.pi / 192
    geometry = tomo.ParallelBeam(angles, detectors=160, spacing=0.3375)
    rays = astra.create_proj_geom("parallel", 0.3375 / 0.42, 160, angles)

    def ours():
        return tomo.projector(geometry, (128, 128), pixel_size=0.42)

    def theirs():
        strips = astra.create_projector("strip", rays, astra.create_vol_geom(128, 128))
        return astra.matrix.get(astra.projector.matrix(strips))

    A, image = ours(), np.random.default_rng(0).random((128, 128))
    note = gap(np.ravel(A @ image), 0.42 * (theirs() @ image.ravel())) + "; ASTRA is float32"
    compare("building the 128 x 128 strip projector", ours, theirs, "ASTRA", "1 x, or 2 s", note, 2)
    csr = A.to_scipy()
    held, plain = (
        sum(a.nbytes for a in arrays)
        for arrays in (jax.tree.leaves(A), (csr.data, csr.indices, csr.indptr))
    )
    report(
        "its memory",
        f"{held / 1e6:.0f} MB",
        f"CSR {plain / 1e6:.0f} MB",
        f"holds {held / plain:.2f} x",
        "holds 2.5 x",
    )


FIRST_CALL = """
from benchmarks.harness import *
import invjax as ij
from invjax import iterate
scan = ij.problems.pet_scan()
y = scan.noisy(0.1)
method, rule = ij.ART(relaxation=0.025), ij.GCV(probes=7)
run = lambda steps: iterate(scan.A, y, method, stop=rule, max_steps=steps, full_history=True)
print(seconds(lambda: run(20)), seconds(lambda: run(20)), peak_memory())
seconds(lambda: run(400))
print(peak_memory())
"""


def first_call():
    first, second, short, long = map(float, in_new_process(FIRST_CALL).split())
    report(
        "first call of `iterate`: 20 ART sweeps with GCV",
        duration(first),
        "",
        "",
        "3 s",
        f"second call {duration(second)}",
    )
    report(
        "peak memory after 400 sweeps",
        f"{long / 1e6:.0f} MB",
        f"after 20: {short / 1e6:.0f} MB",
        "",
        "no growth",
        "includes a second compiled program",
    )


if __name__ == "__main__":
    main(products, art, sirt, projector, first_call)
