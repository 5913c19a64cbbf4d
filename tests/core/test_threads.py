"""Two threads that call the library at once, from the import and the first compilation on."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

import invjax as ij
from tests.oracles import close
from tests.processes import run_python


def solve_everything(seed):
    """Each verb on data of this seed, beside the known answer."""
    rng = np.random.default_rng(seed)
    # Enough entries for the kernels to use every thread.
    A = scipy.sparse.random_array((4000, 100), density=0.5, rng=np.random.default_rng(0)).tocsr()
    x, small = rng.normal(size=100), rng.normal(size=(12, 4))
    y, data = A @ x, rng.normal(size=12)
    ridge = np.linalg.solve(small.T @ small + np.eye(4), small.T @ data)
    estimator = ij.Estimator(lambda x, y, A: ((A @ x - y) ** 2).sum() + x @ x, np.zeros(4))
    kin, time = ij.kinetics, np.linspace(0, 3600, 30)
    scan = kin.Frames(time[:-1], np.diff(time)), kin.Blood(time, time * np.exp(-time / 200))
    rates = {"K1": rng.uniform(0.1, 0.3, 3), "k2": 0.1, "vB": 0.05}
    curves = kin.simulate(kin.OneTissue(), rates, *scan)
    return [
        (ij.iterate(A, y, ij.CGLS(), max_steps=60).x, x),
        (ij.iterate(A, y, ij.ART(relaxation=1.0), max_steps=5).x, x),
        (ij.regularize(small, data, strength=1.0).x, ridge),
        (estimator(data, small).x, ridge),
        (kin.fit(kin.OneTissue(), curves, *scan).params["K1"], rates["K1"]),
    ]


def race():
    together = threading.Barrier(2)

    def work(first):
        for seed in range(first, first + 10):
            together.wait(timeout=200)
            for found, known in solve_everything(seed):
                close(found, known, 1e-6)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, (0, 100)))
    print("right")


def test_two_threads_get_their_own_right_answers():
    program = "from tests.core.test_threads import race; race()"
    assert run_python(program, JAX_ENABLE_X64="1").stdout.strip() == "right"
