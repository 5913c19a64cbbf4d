"""First and second calls of `regularize`, beside an earlier release's, each in a new process.

Set INVJAX_EARLIER to a folder that holds that release's `invjax` package, with its kernels built.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import duration, goal, main, report

PROGRAM = """
import json, time, warnings, jax, numpy as np, invjax as ij
from invjax import penalties as pen, tomography as tomo
warnings.simplefilter("ignore")
rng, low = np.random.default_rng(0), np.float32
geometry = tomo.ParallelBeam(np.linspace(0, np.pi, 24, endpoint=False), detectors=64)
scan = tomo.projector(geometry, (64, 64))
mean = np.asarray(scan @ tomo.shepp_logan(64).image((64, 64))).clip(0)
sinogram, counts = rng.normal(mean, 0.2), low(rng.poisson(10 * mean + 1))
line = ij.problems.blur_1d(100)
A, y, D = line.A, line.noisy(0.02), ij.operators.difference(100, order=2)
few = low(rng.poisson(100 * np.abs(line.y) + 1))
poisson = dict(penalty=pen.Smoothness(), noise=ij.noise.Poisson(), background=1.0)
edges = lambda y: ij.regularize(A, y, penalty=pen.TotalVariation()).x
slope = jax.jit(jax.grad(lambda y: (edges(y) ** 2).sum()))
ij.regularize

def timed():
    start = time.perf_counter()
    jax.block_until_ready({})
    return time.perf_counter() - start

times = [timed(), timed()]
while sum(times[1:]) < 1:
    times.append(timed())
print(json.dumps([times[0], min(times[1:])]))
"""
# Each call, and the goal for its first time over the earlier release's.
CALLS = {
    "total variation on a 64 x 64 scan": (
        "ij.regularize(scan, sinogram, penalty=pen.TotalVariation(), lower=0.0).x",
        0.5,
    ),
    "`jit(grad)` of total variation, 100 unknowns": ("slope(y)", 0.5),
    "counts, 64 x 64": ("ij.regularize(scan, counts, **poisson).x", 0.5),
    "counts, 100 unknowns": ("ij.regularize(A, few, **poisson).x", None),
    "a bound, 100 unknowns": ("ij.regularize(A, y, penalty=D, lower=0.0).x", None),
    "no bound, 100 unknowns": ("ij.regularize(A, y, penalty=D).x", None),
}


def _times(call, folder):
    command, environment = [sys.executable, "-c", PROGRAM.format(call)], {"PYTHONPATH": str(folder)}
    options = {"cwd": folder, "env": os.environ | environment, "stdout": subprocess.PIPE}
    return json.loads(subprocess.run(command, check=True, **options).stdout)


def calls():
    if not (earlier := os.environ.get("INVJAX_EARLIER")):
        sys.exit("Set INVJAX_EARLIER to the folder of an earlier release.")
    for case, (call, target) in CALLS.items():
        now, then = (_times(call, folder) for folder in (Path(__file__).parents[1], earlier))
        for which, most, ours, theirs in zip(
            ("first", "second"), (target, 1.1), now, then, strict=True
        ):
            aim = "" if most is None else goal(f"{most} x", ours <= most * theirs)
            ratio = f"{ours / theirs:.2f} x the time"
            report(f"{which} call: {case}", duration(ours), duration(theirs), ratio, aim)


if __name__ == "__main__":
    main(calls)
