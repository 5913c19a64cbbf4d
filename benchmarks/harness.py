"""Timing and reporting that every benchmark shares. Importing it turns on float64."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)


def seconds(function):
    """The time of one call, waiting for JAX to finish."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(*functions, rounds=5):
    """The best time of each function after a warm-up, in turns so that all meet one noise."""
    for function in functions:
        seconds(function)
    times = [[seconds(function) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def peak_memory():
    """The most bytes that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the peak of the parent process
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_new_process(code):
    """What `code` prints in a new interpreter: for first calls and peak memory."""
    root = Path(__file__).parents[1]
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=root, check=True, text=True, stdout=subprocess.PIPE).stdout


def reference_data():
    """The folder of measured data."""
    if not (folder := os.environ.get("INVJAX_REFERENCE_DATA")):
        sys.exit("Set INVJAX_REFERENCE_DATA to the folder of reference data.")
    return Path(folder)


def duration(value):
    """Seconds as text."""
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def report(case, ours, peer, ratio, target, accuracy=""):
    """Print one row of the Markdown table."""
    print(f"| {case} | {ours} | {peer} | {ratio} | {target} | {accuracy} |", flush=True)


def main(*cases):
    """Run the cases named on the command line, or all of them."""
    by_name = {case.__name__: case for case in cases}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"No case {', '.join(sorted(unknown))}. The cases are {', '.join(by_name)}.")
    report("Case", "invjax", "Peer", "Ratio", "Target", "Accuracy and notes")
    report(*["---"] * 6)
    for name in sys.argv[1:] or by_name:
        by_name[name]()
