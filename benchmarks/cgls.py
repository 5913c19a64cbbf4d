"""CGLS and its stopping tests, beside SciPy's lsqr and PyLops' cgls."""

import functools

import jax
import numpy as np
import pylops
import scipy.io
from scipy.sparse.linalg import LinearOperator, lsqr

import invjax as ij
from benchmarks.harness import costs, faster, goal, main, race, reference_data, report
from benchmarks.matrices import SIZES, gap, matrix

STEPS = 20


def steps():
    for size in SIZES:
        steps_on(size)


def steps_on(size):
    A, csr, y, label = matrix(size)
    # Wrapped by hand, since SciPy would otherwise copy the matrix on each call.
    wrapped = LinearOperator(csr.shape, csr.dot, csr.T.dot, dtype=float)
    theirs = pylops.aslinearoperator(wrapped)

    def ours():
        return ij.iterate(A, y, ij.CGLS(), max_steps=STEPS).x

    peers = {
        "SciPy": lambda: lsqr(wrapped, y, atol=0, btol=0, conlim=0, iter_lim=STEPS)[0],
        "PyLops": lambda: pylops.optimization.basic.cgls(theirs, y, niter=STEPS, tol=0)[0],
    }
    timing = race(ours, *peers.values(), rounds=3, per=STEPS)
    for i, name in enumerate(peers):
        note = f"{gap(timing.answers[0], timing.answers[1 + i])} after {STEPS} steps"
        faster(f"CGLS step, {label}", timing, name, 2.5 if size == "small" else 3, note, i)


def cost_of_a_test():
    A, _, y, label = matrix("small")
    y = jax.device_put(y)

    def run(rule):
        options = {"stop": rule, "max_steps": 60, "full_history": True}
        solve = jax.jit(lambda A, y: ij.iterate(A, y, ij.CGLS(), **options))
        return lambda: solve(A, y)

    timing = race(run(ij.FTest()), run(None), rounds=10, per=60)
    note = "residuals " + gap(*(answer.history.residual_norm for answer in timing.answers))
    costs(f"CGLS step with `FTest()`, {label}", timing, "without", 1.03, note)


def many_small():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(1000, 60, 12))
    data = rng.normal(matrices @ np.cos(np.arange(12)))
    rule = ij.Tolerance(rtol=1e-10)
    batch = jax.jit(jax.vmap(lambda A, y: ij.iterate(A, y, ij.CGLS(), stop=rule).x))
    arrays = jax.device_put((matrices, data))

    def loop():
        return np.array(
            [lsqr(A, y, atol=1e-10, btol=1e-10)[0] for A, y in zip(matrices, data, strict=True)]
        )

    timing = race(lambda: batch(*arrays), loop)
    faster("1,000 problems of 60 x 12 under `vmap`", timing, "lsqr", 20, gap(*timing.answers))


def harwell_boeing():
    for name in ("well1033", "illc1033", "well1850", "illc1850"):
        path = reference_data() / f"harwell_boeing/{name}.mtx"
        yield name, scipy.io.mmread(path, spmatrix=False).toarray()


def early_stops(draws=150):
    """A stop is early if its energy error is above that of the least-squares solution itself."""
    rng, early = np.random.default_rng(0), {None: 0, 10: 0}
    for _, A in harwell_boeing():
        n, stored = A.shape[1], ij.as_operator(scipy.sparse.csr_array(A))
        solutions = rng.normal(size=(draws, n)) * 10 ** rng.uniform(-1, 1, (draws, 1))
        data = rng.normal(solutions @ A.T, 1e-3)
        exact = np.linalg.lstsq(A, data.T)[0].T
        for delay in early:
            solve = functools.partial(
                ij.iterate, stored, method=ij.CGLS(), stop=ij.FTest(delay=delay)
            )
            x = jax.vmap(solve)(data).x
            early[delay] += int(np.sum(np.sum(((x - exact) @ A.T) ** 2, axis=1) > n * 1e-6))
    case = f"early stops of `FTest()` in {4 * draws} draws on those four matrices"
    note = "normal solutions of size 0.1 to 10, noise 1e-3; early is an energy error above n"
    report(case, early[None], f"`delay=10` {early[10]}", "", "", note)


def steps_saved():
    heat, rng = ij.problems.heat_assimilation(), np.random.default_rng(0)
    cases = {"heat": (np.asarray(heat.A.to_dense()), np.ravel(heat.x))}
    for name, A in harwell_boeing():
        cases[name] = (A, np.cos(np.arange(1, A.shape[1] + 1)))
    for name, (A, x) in cases.items():
        y = rng.normal(A @ x, 1e-3)
        exact = np.linalg.lstsq(A, y)[0]
        stored = scipy.sparse.csr_array(A)
        ours, (theirs, _, count, *_) = (
            ij.iterate(stored, y, ij.CGLS(), stop=ij.FTest()),
            lsqr(stored, y),
        )
        energy = [np.sum((A @ (z - exact)) ** 2) / 1e-6 for z in (ours.x, theirs)]
        errors = [f"{np.linalg.norm(z - x) / np.linalg.norm(x):.2g}" for z in (ours.x, theirs)]
        note = "energy error / noise variance {:.3g} and {:.3g}; error in x {} and {}".format(
            *energy, *errors
        )
        report(
            f"steps of `FTest()` on {name}",
            ours.step,
            f"default lsqr {count}",
            f"{ours.step / count:.2f} x the steps",
            goal(f"energy under {x.size}", energy[0] < x.size),
            note,
        )


if __name__ == "__main__":
    main(steps, cost_of_a_test, many_small, steps_saved, early_stops)
