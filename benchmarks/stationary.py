"""The sparse kernels, ART, SIRT and the projector, beside SciPy, Numba and ASTRA."""

from functools import partial

import astra
import jax
import numba
import numpy as np

import invjax as ij
from benchmarks.harness import costs, duration, faster, goal, main, race, report, size
from benchmarks.matrices import SIZES, gap, matrix
from invjax import tomography as tomo
from invjax.operators._kernels.sweep import sweep

STEPS = 10


def compare(case, ours, peer, name, target, note="", **options):
    timing = race(ours, peer, **options)
    faster(case, timing, name, target, gap(*timing.answers) + note)


one = jax.jit(lambda A, x: A @ x)
many = jax.jit(jax.vmap(lambda A, x: A @ x, (None, 0)))


def products():
    for which in SIZES:
        A, csr, _, label = matrix(which)
        # SciPy gets a CSR copy of the transpose, which is its fastest form.
        for name, B, S in (("A x", A, csr), ("A' y", A.T, csr.T.tocsr())):
            X = np.random.default_rng(0).random((S.shape[1], 8))
            x, rows = X[:, 0].copy(), jax.device_put(X.T.copy())
            calls = partial(one, B, rows[0]), partial(S.dot, x)
            compare(f"{name}, {label}", *calls, "SciPy", 1.7)
            calls = partial(many, B, rows), lambda S=S, X=X: (S @ X).T
            compare(f"{name}, 8 columns, {label}", *calls, "SciPy", 4)


@numba.njit(parallel=True, fastmath=True)
def read_all(values):
    total = 0.0
    for i in numba.prange(len(values)):
        total += values[i]
    return total


def bandwidth():
    """The bytes of the large matrix in the time of a product, beside a sum on every core."""
    A, csr, y, label = matrix("large")
    held, stream = sum(leaf.nbytes for leaf in jax.tree.leaves(A)), np.ones(2**27)
    for name, B, S, x in (("A x", A, csr, np.ones(A.in_size)), ("A' y", A.T, csr.T, y)):
        timing = race(partial(one, B, jax.device_put(x)), partial(read_all, stream))
        ours, theirs = held / timing.ours / 1e9, stream.nbytes / timing.peers[0] / 1e9
        report(
            f"memory traffic of {name}, {label}",
            f"{ours:.0f} GB/s",
            f"summing 1 GB {theirs:.0f} GB/s",
            f"{ours / theirs:.0%}",
            goal("80 %", ours >= 0.8 * theirs),
            gap(timing.answers[0], S @ x),
            timing.compile,
            timing.memory,
        )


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


def astra_run(which, algorithm, y):
    """A function that runs so many of ASTRA's iterations from zero, on the same geometry."""
    if which == "small":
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
    for which in SIZES:
        art_on(which)


def art_on(which):
    A, csr, y, label = matrix(which)
    squares = (csr * csr).sum(axis=1)
    gain = 0.025 / np.where(squares > 0, squares, np.inf)
    # Unsigned indices spare Numba its test for negative ones.
    arrays = (csr.data, csr.indices.astype(np.uint32), csr.indptr.astype(np.uint32), gain, y)
    bare = jax.jit(
        lambda M, gain, y, order: sweep(M, np.zeros(M.columns), gain, gain * y, order=order)[0]
    )
    operands = jax.device_put((A.matrix, gain, y, np.arange(y.size, dtype=np.int32)))
    calls = (lambda: bare(*operands), lambda: numba_sweep(*arrays, np.zeros(A.in_size)))
    compare(f"ART sweep, {label}", *calls, "Numba", 1)

    def sweeps(A, y, count, **options):
        published = ij.ART(relaxation=0.025, floor=0)  # which is what the peers run
        return ij.iterate(A, y, published, max_steps=count, **options).x

    def sweeps_alone():
        x = np.zeros(A.in_size)
        for _ in range(STEPS):
            numba_sweep(*arrays, x)
        return x

    calls = (lambda: sweeps(A, y, STEPS), sweeps_alone)
    case = f"ART sweep in `iterate`, with set-up and history, {label}"
    compare(case, *calls, "Numba's sweeps alone", 1.2, rounds=3, per=STEPS)

    def probed():  # Under jit, a run that ends before the rule fires does not warn.
        return with_gcv(A, y)

    rule = {"stop": ij.GCV(probes=7, patience=1), "full_history": True}
    with_gcv = jax.jit(partial(sweeps, count=STEPS, **rule))
    timing = race(probed, calls[0], per=STEPS)
    costs(f"the same with GCV and 7 probes, {label}", timing, "without", 1.3, gap(*timing.answers))

    single, run = (A.astype(np.float32), y.astype(np.float32)), astra_run(which, "ART", y)
    calls = (lambda: sweeps(*single, 1), lambda: run(y.size))
    compare(f"one ART sweep with set-up, float32, {label}", *calls, "ASTRA", None, rounds=1)


def sirt():
    for which in SIZES:
        sirt_on(which)


def sirt_on(which, steps=50):
    """A step is a fiftieth of a whole run, set-up included."""
    A, csr, y, label = matrix(which)

    def ours(A, y):
        return ij.iterate(A, y, ij.SIRT(), max_steps=steps).x

    def by_scipy():
        rows, columns = (1 / np.where(s > 0, s, np.inf) for s in (csr.sum(1), csr.sum(0)))
        x = np.zeros(A.in_size)
        for _ in range(steps):
            x += columns * (csr.T @ (rows * (y - csr @ x)))
        return x

    options = {"rounds": 2, "per": steps, "warm_up": False}
    compare(f"SIRT step, {label}", partial(ours, A, y), by_scipy, "SciPy", 3, **options)
    single = partial(ours, A.astype(np.float32), y.astype(np.float32))
    run = partial(astra_run(which, "SIRT", y), steps)
    compare(f"SIRT step, float32, {label}", single, run, "ASTRA", 10, **options)


def projector():
    angles = np.arange(192) * np.pi / 192
    geometry = tomo.ParallelBeam(angles, detectors=160, spacing=0.3375)
    rays = astra.create_proj_geom("parallel", 0.3375 / 0.42, 160, angles)

    def ours():
        return tomo.projector(geometry, (128, 128), pixel_size=0.42)

    def theirs():
        strips = astra.create_projector("strip", rays, astra.create_vol_geom(128, 128))
        return astra.matrix.get(astra.projector.matrix(strips))

    timing, image = race(ours, theirs, rounds=2), np.random.default_rng(0).random((128, 128))
    (A, their_matrix), csr = timing.answers, timing.answers[0].to_scipy()
    note = gap(np.ravel(A @ image), 0.42 * (their_matrix @ image.ravel())) + "; ASTRA is float32"
    report(
        "building the 128 x 128 strip projector",
        duration(timing.ours),
        f"ASTRA {duration(timing.peers[0])}",
        f"{timing.peers[0] / timing.ours:.2f} x as fast",
        goal("1 x, or 2 s", timing.ours <= max(2, timing.peers[0])),
        note,
        timing.compile,
        timing.memory,
    )
    held, plain = (
        sum(a.nbytes for a in arrays)
        for arrays in (jax.tree.leaves(A), (csr.data, csr.indices, csr.indptr))
    )
    verdict = f"{held / plain:.2f} x the size", goal("2.5 x", held <= 2.5 * plain)
    report("that projector, once built", size(held), f"CSR {size(plain)}", *verdict)


def memory():
    """XLA's own count of the working memory, which does not vary from run to run."""
    A, _, y, label = matrix("small")

    def working(steps):
        solve = partial(ij.iterate, method=ij.ART(), stop=ij.GCV(), max_steps=steps)
        return jax.jit(solve).lower(A, y).compile().memory_analysis().temp_size_in_bytes

    few, more = working(20), working(2000)
    verdict = f"{more / few:.2f} x the size", goal("no growth", more < 1.01 * few)
    case = f"working memory of 2,000 sweeps with GCV, {label}"
    report(case, size(more), f"20 sweeps {size(few)}", *verdict)


if __name__ == "__main__":
    main(products, bandwidth, art, sirt, projector, memory)
