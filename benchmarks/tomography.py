"""The matrix-free projector and fbp in float32, on all cores and on one.

ASTRA's CPU code uses one thread either way. The cone's peers are found through two variables:
PARALLELPROJ_C_LIB is the library file of conda-forge's libparallelproj 1.10, and MBIRJAX_PYTHON the
interpreter of an environment that has mbirjax, which pins its own JAX.
"""

import ctypes
import functools
import os
import subprocess
from pathlib import Path

import astra
import jax
import numpy as np

import invjax as ij
from benchmarks import harness
from benchmarks.harness import costs, faster, goal, in_new_process, main, race, report
from invjax import tomography as tomo


def cores():
    count = len(os.sched_getaffinity(0))
    return "one core" if count == 1 else f"{count} cores"


def target(on_two_cores):
    return None if cores() == "one core" else on_two_cores


def also_on_one_core(case):
    """XLA counts its threads when it starts, so one core needs a process of its own."""

    @functools.wraps(case)
    def both(*sizes):
        case(*sizes)
        pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
        run = f"import benchmarks.tomography as t; t.{case.__name__}.__wrapped__(*{sizes})"
        print(in_new_process(f"{pin}; {run}", OMP_NUM_THREADS="1"), end="", flush=True)

    return both


def differs(ours, theirs):
    return f"differs by {np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.1g}"


def head(*shape):
    phantom = tomo.shepp_logan(shape[-1], dimensions=len(shape))
    return phantom.image(shape, samples=1).astype("float32")


def half_turn(side, views):
    return tomo.ParallelBeam(np.arange(views) * np.pi / views, detectors=side)


def cone_of(side, views):
    source = {"source_to_axis": 2 * side, "source_to_detector": 4 * side, "spacing": 2.0}
    return tomo.ConeBeam(np.arange(views) * 2 * np.pi / views, detectors=(side, side), **source)


@jax.jit
def there_and_back(A, x):
    return A.T @ (A @ x)


def astra_projector(kind, side, *scan):
    return astra.create_projector(kind, astra.create_proj_geom(*scan), astra.create_vol_geom(side))


def beside_astra(name, geometry, side, kind, scan, at_least):
    A, x = tomo.projector(geometry, (side, side), model="linear"), head(side, side)
    peer, image = astra.OpTomo(astra_projector(kind, side, *scan)), np.array(x)
    timing = race(lambda: there_and_back(A, x), lambda: peer.BP(peer.FP(image)), rounds=2)
    case = f"Forward and back, {side} x {side} by {geometry.shape[0]} views, {name}, {cores()}"
    faster(case, timing, f"ASTRA `{kind}`", target(at_least), differs(*timing.answers))


@also_on_one_core
def parallel(side=512, views=720):
    geometry = half_turn(side, views)
    beside_astra("parallel", geometry, side, "linear", ("parallel", 1, side, geometry.angles), 6)


@also_on_one_core
def fan(side=512, views=720):
    geometry = cone_of(side, views)._plane
    scan = ("fanflat", 2.0, side, geometry.angles, 2 * side, 2 * side)
    beside_astra("fan", geometry, side, "line_fanflat", scan, 4)


@also_on_one_core
def slices(side=512, views=720):
    A, x = tomo.projector(half_turn(side, views), (side, side), model="linear"), head(side, side)
    stack, batched = jax.numpy.stack([x] * 8), jax.jit(jax.vmap(there_and_back, (None, 0)))
    timing = race(lambda: batched(A, stack), lambda: there_and_back(A, x))
    accuracy = differs(timing.answers[0][7], timing.answers[1])
    costs(f"8 slices at once, {side} x {side}, {cores()}", timing, "one", target(4), accuracy)


def parallelproj(geometry, volume):
    """A call that projects forward and back along the same rays, in (slice, row, column) axes."""
    library = ctypes.CDLL(os.environ["PARALLELPROJ_C_LIB"])
    cos, sin = (f(geometry.angles)[:, None, None] for f in (np.cos, np.sin))
    rows, columns = geometry.detectors
    below = (np.arange(rows)[:, None] - geometry.center_row) * geometry.row_spacing
    u = (np.arange(columns) - geometry.center) * geometry.spacing

    def points(below, u, v):
        parts = (below, -(u * sin + v * cos), u * cos - v * sin)
        return np.stack([np.broadcast_to(p, geometry.shape) for p in parts], -1).astype("float32")

    source = points(0, 0, -geometry.source_to_axis)
    panel = points(below, u, geometry.source_to_detector - geometry.source_to_axis)
    shape = np.array(volume.shape, "int32")
    origin, size = ((1 - shape) / 2).astype("float32"), np.ones(3, "float32")

    def both():
        data, back = np.zeros(geometry.shape, "float32"), np.zeros_like(volume)
        for function, image in ((library.joseph3d_fwd, volume), (library.joseph3d_back, back)):
            arrays = (array.ctypes for array in (source, panel, image, origin, size, data))
            function(*arrays, ctypes.c_longlong(data.size), shape.ctypes)
        return back

    return both


@also_on_one_core
def cone(side=128, views=128):
    geometry, x = cone_of(side, views), head(side, side, side)
    A = tomo.projector(geometry, x.shape)
    case = f"Forward and back, cone, {side}^3 by {views} views, {cores()}"
    peers = [parallelproj(geometry, np.array(x))] if os.environ.get("PARALLELPROJ_C_LIB") else []
    timing = race(lambda: there_and_back(A, x), *peers, rounds=1)
    if peers:
        faster(case, timing, "parallelproj", target(4), differs(*timing.answers))
    if python := os.environ.get("MBIRJAX_PYTHON"):
        command = [python, "-I", Path(__file__).with_name("mbirjax_cone.py"), str(side), str(views)]
        seconds = float(subprocess.check_output(command, text=True).split()[-1])
        faster(case, timing._replace(peers=[seconds]), "mbirjax", target(4), "")
    elif not peers:
        report(case, harness.duration(timing.ours), "no peer is installed")


@also_on_one_core
def fbp(side=1024, views=1024):
    geometry = half_turn(side, views)
    sinogram = np.array(tomo.shepp_logan(side).sinogram(geometry), "float32")
    peer = astra.OpTomo(astra_projector("linear", side, "parallel", 1, side, geometry.angles))
    timing = race(
        lambda: tomo.fbp(geometry, sinogram, (side, side)),
        lambda: peer.reconstruct("FBP", sinogram),
        rounds=1,
        warm_up=False,
    )
    middle = np.s_[side // 4 : -side // 4, side // 4 : -side // 4]
    accuracy = differs(*(answer[middle] for answer in timing.answers))
    case = f"`fbp`, {side} x {side} by {views} views, {cores()}"
    faster(case, timing, "ASTRA", target(5), accuracy)


def run_cgls(is_cone, side, views, steps):
    """Print the time and the peak memory of a short run, whose memory is that of a long one.

    The time includes compiling and the set-up, which has as many products as a step.
    """
    jax.config.update("jax_enable_x64", False)
    geometry = cone_of(side, views) if is_cone else half_turn(side, views)
    A = tomo.projector(geometry, (side,) * (2 + is_cone), model="linear")
    y, stop = A @ head(*A.in_shape), None if is_cone else ij.GCV()
    seconds, _ = harness.timed(lambda: ij.iterate(A, y, ij.CGLS(), stop=stop, max_steps=steps).x)
    print(seconds, harness.peak_memory())


def memory_of(case, *arguments):
    code = f"import benchmarks.tomography as t; t.run_cgls{arguments}"
    seconds, peak = map(float, in_new_process(code, PYTHONWARNINGS="ignore").split())
    report(case, harness.duration(seconds), target=goal("3 GB", peak < 3e9), memory=peak)


def large_slice(side=2048, views=1800):
    case = f"Compiling, set-up and a step of CGLS with GCV, {side} x {side} by {views} views"
    memory_of(case, False, side, views, 1)


def large_volume(side=256, views=360):
    case = f"Compiling, set-up and a step of CGLS, cone, {side}^3 by {views} views"
    memory_of(case, True, side, views, 1)


if __name__ == "__main__":
    main(parallel, fan, slices, cone, fbp, large_slice, large_volume)
