"""What a new process waits for: the import, the first call of each verb, and the commands."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import duration, goal, in_new_process, main, report, timed

# Each is timed from the end of `import jax, equinox`, so it pays for invjax's own imports.
FIRST_CALL = """
import json, equinox, jax, numpy as np, scipy.sparse
from benchmarks.harness import compile_time, peak_memory, timed
jax.devices()
rng, t = np.random.default_rng(0), np.linspace(0, 1, 60)
A = np.exp(-200 * np.subtract.outer(t, t) ** 2)
y = A @ np.sin(5 * t) + 0.05 * rng.normal(size=60)
sparse = scipy.sparse.csr_array(np.where(A > 1e-3, A, 0))
decay = 2 * np.exp(-3 * t) + 0.05 * rng.normal(size=60)
start = np.arange(30) * 120.0
plasma, tissue = (np.exp(-start / slow) - np.exp(-start / 60) for slow in (300, 3000))

def call():
    import invjax as ij
    residual = lambda p, y, t: p[0] * jax.numpy.exp(-p[1] * t) - y
    ridge = lambda x, y, A: ((A @ x - y) ** 2).sum() + x @ x
    scan = lambda kin: (kin.Frames(start, np.full(30, 120.0)), kin.Blood(start, plasma))
    return {}

first, answer = timed(call)
assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(answer))
print(json.dumps([first, compile_time(), peak_memory(), timed(call)[0]]))
"""
CALLS = {
    "`iterate`, ART with GCV": "ij.iterate(sparse, y, ij.ART(), stop=ij.GCV(probes=7)).x",
    "`iterate`, CGLS with the F-test": "ij.iterate(A[:, ::6], y, ij.CGLS(), stop=ij.FTest()).x",
    "`regularize`": "ij.regularize(A, y).x",
    "`regularize` with a penalty": "ij.regularize(A, y, penalty=ij.operators.difference(60)).x",
    "`Estimator`": "ij.Estimator(ridge, 0 * t)(y, A).x",
    "`uncertainty` of a curve fit, with `std`": (
        "ij.Estimator.least_squares(residual, [1.0, 1.0]).uncertainty(decay, args=t).std()"
    ),
    "`kinetics.fit`, two tissues": (
        "ij.kinetics.fit(ij.kinetics.TwoTissue(), tissue[None], *scan(ij.kinetics)).rss"
    ),
}
IMPORT = """
import time, equinox, jax
start = time.perf_counter()
import invjax
{}
print(time.perf_counter() - start)
"""


def imports():
    for case, names in (("", ""), (" and the three verbs", "iterate, regularize, Estimator")):
        code = IMPORT.format(names and f"from invjax import {names}")
        best = min(float(in_new_process(code)) for _ in range(5))
        target = goal("0.3 s", best <= 0.3)
        report(f"`import invjax`{case}, after JAX and Equinox", duration(best), target=target)


def first_calls():
    for case, call in CALLS.items():
        runs = (json.loads(in_new_process(FIRST_CALL.format(call))) for _ in range(2))
        first, compile, memory, second = min(runs)
        beside, target = f"the second {duration(second)}", goal("3 s", first < 3)
        report(f"first call of {case}", duration(first), beside, "", target, "", compile, memory)


def commands():
    """The whole process, with an empty compilation cache and then with the cache that it left."""
    problem = np.random.default_rng(0).normal(size=(200, 50))
    with tempfile.TemporaryDirectory() as folder:
        A, y, out, cache = (str(Path(folder, name)) for name in ("A.npy", "y.npy", "out", "cache"))
        np.save(A, problem[:, 1:])
        np.save(y, problem.sum(axis=1))
        arguments = ["solve", A, y, "--out", out, "--overwrite"]
        code = f"from invjax.cli import main; assert main({arguments}) == 0"
        cold, warm = (timed(lambda: in_new_process(code, INVJAX_CACHE_DIR=cache))[0] for _ in "12")
    beside, ratio = f"the first time {duration(cold)}", f"{cold / warm:.1f} x as fast"
    report("`invjax solve`, run again", duration(warm), beside, ratio)


if __name__ == "__main__":
    main(imports, first_calls, commands)
