"""Run every verb and its gradient on JAX's default device, and compare them with the CPU.

`python -m tests.accelerator.compare` runs all cases, and with names such as `cgls fbp` only those.
Where the default device is the CPU, plain JAX is compared with the C++ kernels. Each side runs in
processes of its own, since most of the time goes into compiling.
"""

import multiprocessing
import os
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import invjax as ij
from tests.accelerator.cases import CASES, with_gradient

# Several processes share the accelerator, so none may take all its memory.
ON_DEVICE = {"INVJAX_BACKEND": "jax", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


class Run(NamedTuple):
    arrays: Any
    compile: float
    time: float


def enter(platforms, environment):
    os.environ.update(environment)
    jax.config.update("jax_platforms", platforms)
    jax.config.update("jax_enable_x64", False)
    warnings.filterwarnings("ignore", "float64 input is being cut")  # as every case means it to be


def describe():
    return jax.devices()[0].platform, jax.devices()[0].device_kind, ij.backend()


def run(name):
    function, y, A = CASES[name].make(CASES[name].side)
    start = time.perf_counter()
    program = with_gradient(function).lower(y, A).compile()
    compiled, arguments = time.perf_counter(), jax.block_until_ready(jax.device_put((y, A)))
    times = []
    while len(times) < 3 and sum(times) < 0.5:
        before = time.perf_counter()
        arrays = jax.block_until_ready(program(*arguments))
        times.append(time.perf_counter() - before)
    return Run(jax.device_get(arrays), compiled - start, min(times))


def differences(found, expected):
    """As shares of the norm. One is NaN if either side is, or if the CPU gave only zeros."""
    pairs = zip(found, expected, strict=True)
    return [np.linalg.norm(a - b) / (np.linalg.norm(b) or np.nan) for a, b in pairs]


def report(name, on_device, on_cpu):
    """Print the case's row, and return whether it passed."""
    try:
        found, expected = on_device.result(), on_cpu.result()
    except Exception:
        print(f"{name:<22}FAILED\n{traceback.format_exc()}", flush=True)
        return False
    errors = differences(found.arrays, expected.arrays)
    passed = all(error <= CASES[name].tolerance for error in errors)
    figures = f"{found.compile:9.1f} s{1e3 * found.time:9.1f} ms{1e3 * expected.time:9.1f} ms"
    shares = "".join(f"{error:10.0e}" for error in errors)
    print(f"{name:<22}{figures}{shares}  {'ok' if passed else 'FAILED'}", flush=True)
    return passed


def main(names):
    if unknown := set(names) - set(CASES):
        sys.exit(f"No case {', '.join(sorted(unknown))}. There are {', '.join(CASES)}.")
    start, workers = time.perf_counter(), min(max((os.cpu_count() or 1) // 4, 1), 4)

    def pool(*settings):
        return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), enter, settings)

    with pool(jax.config.jax_platforms, ON_DEVICE) as device, pool("cpu", {}) as cpu:
        (platform, kind, _), (*_, backend) = (p.submit(describe).result() for p in (device, cpu))
        if platform == "cpu" and backend != "native":
            sys.exit("There is no accelerator and no C++ kernels, so there is nothing to compare.")
        print(f"JAX {jax.__version__} on {kind} in plain JAX, against the CPU's {backend} backend.")
        print(f"{'':<22}{'compile':>11}{'device':>12}{'CPU':>12}{'value':>10}{'gradient':>10}")
        runs = {name: (device.submit(run, name), cpu.submit(run, name)) for name in names}
        failed = [name for name, pair in runs.items() if not report(name, *pair)]
    print(
        f"{len(names) - len(failed)} of {len(names)} agree, in {time.perf_counter() - start:.0f} s."
    )
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or [*CASES]))
