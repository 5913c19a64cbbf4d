"""Timing and reporting that every benchmark shares. Importing it turns on float64.

To force an instruction set, set INVJAX_INSTRUCTIONS=avx2 or baseline. For one core, use `taskset`.
"""

import contextlib
import ctypes
import gc
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax

jax.config.update("jax_enable_x64", True)

_spans = []
jax.monitoring.register_event_time_span_listener(
    lambda name, start, end, **_: _spans.append((start, end)) if "/compile/" in name else None
)


class Timing(NamedTuple):
    """Best times in seconds, what invjax's first call took beside them, and each side's answer."""

    ours: float
    peers: list[float]
    compile: float
    memory: float
    answers: list[Any]


def timed(function):
    """The time of one call, waiting for JAX to finish, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def _turn(function):
    """The best call in 0.3 s. The other side's threads spin on for a while after its turn."""
    start, (best, result) = time.perf_counter(), timed(function)
    while time.perf_counter() - start < 0.3:
        best = min(best, timed(function)[0])
    return best, result


def race(ours, *peers, rounds=3, per=1, warm_up=True):
    """The best time of each function, in turns so that all meet one noise, divided by `per`.

    invjax's first call starts with no compiled program. Without `warm_up` the peers get no call
    before those that are timed.
    """
    jax.clear_caches()
    _spans.clear()
    before = _reset_peak()
    timed(ours)
    compile, memory = compile_time(), peak_memory() - before
    for peer in peers if warm_up else ():
        timed(peer)
    best = [float("inf")] * (1 + len(peers))
    for _ in range(rounds):
        times, answers = zip(*map(_turn, (ours, *peers)), strict=True)
        best = list(map(min, best, times))
    return Timing(best[0] / per, [t / per for t in best[1:]], compile, memory, list(answers))


def compile_time():
    """The seconds spent in tracing, lowering and compiling. Spans nest, so take their union."""
    total = reached = 0.0
    for start, end in sorted(_spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def peak_memory():
    """The most bytes that this process has held. It needs Linux."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _reset_peak():
    gc.collect()
    with contextlib.suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return peak_memory()


def in_new_process(code, **environment):
    """What `code` prints in a new interpreter: for first calls and peak memory."""
    options = {"cwd": Path(__file__).parents[1], "env": os.environ | environment, "text": True}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, **options).stdout


def reference_data():
    """The folder of measured data."""
    if not (folder := os.environ.get("INVJAX_REFERENCE_DATA")):
        sys.exit("Set INVJAX_REFERENCE_DATA to the folder of reference data.")
    return Path(folder)


def _rounded(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(value):
    """Seconds as text."""
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-4 else (1e6, "µs")
    return f"{_rounded(value * scale)} {unit}"


def size(value):
    """Bytes as text."""
    return f"{value / 1e9:.2f} GB" if value >= 1e9 else f"{value / 1e6:.0f} MB"


def goal(text, met):
    return text if met else f"{text}, **missed**"


def report(case, ours, peer="", ratio="", target="", accuracy="", compile=None, memory=None):
    """Print one row of the Markdown table."""
    costs = ("" if compile is None else f"{compile:.1f} s", "" if memory is None else size(memory))
    print("|", " | ".join(map(str, (case, ours, peer, ratio, target, accuracy, *costs))), "|")
    sys.stdout.flush()


def faster(case, timing, peer, target, accuracy, which=0):
    """A row whose ratio is the peer's time over ours, and should be at least `target`."""
    ratio = timing.peers[which] / timing.ours
    target = goal(f"{target} x", ratio >= target) if target else ""
    _row(case, timing, peer, which, f"{_rounded(ratio)} x as fast", target, accuracy)


def costs(case, timing, peer, target, accuracy, which=0):
    """A row whose ratio is our time over the peer's, and should be at most `target`."""
    ratio = timing.ours / timing.peers[which]
    target = goal(f"{target} x", ratio <= target) if target else ""
    _row(case, timing, peer, which, f"{_rounded(ratio)} x the time", target, accuracy)


def _row(case, timing, peer, which, *verdict):
    times = duration(timing.ours), f"{peer} {duration(timing.peers[which])}"
    report(case, *times, *verdict, timing.compile, timing.memory)


def main(*cases):
    """Run the cases named on the command line, or all of them."""
    # Imported late, so that a benchmark of first calls can use this file and still time the import.
    from invjax.operators._kernels.backend import instructions

    by_name = {case.__name__: case for case in cases}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"No case {', '.join(sorted(unknown))}. The cases are {', '.join(by_name)}.")
    cores = len(os.sched_getaffinity(0))
    print(f"On {cores} cores, with the kernels' instructions: {instructions()}", file=sys.stderr)
    print("| Case | invjax | Beside | Ratio | Goal | Accuracy | Compile | Memory |")
    print("|---" * 8 + "|")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
