"""Fitting a differential equation, beside Optimistix and SciPy."""

import diffrax
import jax
import numpy as np
import scipy.integrate
import scipy.optimize

import invjax as ij
from benchmarks.harness import duration, faster, goal, in_new_process, main, race, report

TIMES, FIRST = np.linspace(0, 10, 40), np.array([1.0, 1.0])
TRUTH, START = np.array([1.5, 1.0, 3.0, 1.0]), np.array([1.4, 0.9, 2.8, 1.1])
TOLERANCE = {"rtol": 1e-8, "atol": 1e-8}


def rates(t, u, p):
    """Lotka and Volterra's prey and predators."""
    return p[0] * u[0] - p[1] * u[0] * u[1], p[3] * u[0] * u[1] - p[2] * u[1]


def by_scipy(p):
    return scipy.integrate.solve_ivp(
        rates, (0, 10), FIRST, t_eval=TIMES, args=(p,), **TOLERANCE
    ).y.T


def residual(p, y, _=None):
    term = diffrax.ODETerm(lambda *a: jax.numpy.stack(rates(*a)))
    control, saved = diffrax.PIDController(**TOLERANCE), diffrax.SaveAt(ts=TIMES)
    options = {"saveat": saved, "stepsize_controller": control}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.01, FIRST, p, **options).ys - y


def data():
    return by_scipy(TRUTH) + 0.1 * np.random.default_rng(0).normal(size=(40, 2))


def ours(y):
    u = ij.Estimator.least_squares(residual, START).uncertainty(y)
    return u.x, u.std()


def by_optimistix(y):
    import optimistix as optx

    solver = optx.LevenbergMarquardt(1e-8, 1e-8)
    return optx.least_squares(residual, solver, START, y, options={"jac": "bwd"}).value, None


def first_fit():
    code = """
import time, jax, optimistix
from benchmarks import ode
y, start = ode.data(), time.perf_counter()
x, _ = jax.block_until_ready(ode.{}(y))
print(time.perf_counter() - start, *x)
"""
    (mine, *x), (theirs, *other) = (
        map(float, in_new_process(code.format(name)).split()) for name in ("ours", "by_optimistix")
    )
    ratio, note = mine / theirs, f"differ by {np.abs(np.subtract(x, other)).max():.0e}"
    case = "the first Lotka-Volterra fit through Diffrax, with error bars"
    beside = f"Optimistix, without them, {duration(theirs)}"
    report(
        case, duration(mine), beside, f"{ratio:.2f} x the time", goal("1.5 x", ratio <= 1.5), note
    )


def later_fits():
    y, compiled = data(), jax.jit(ours)

    def peer():
        return scipy.optimize.least_squares(lambda p: (by_scipy(p) - y).ravel(), START).x

    timing = race(lambda: compiled(y), peer, rounds=3)
    x, std = timing.answers[0]
    note = f"differ by {np.max(np.abs(x - timing.answers[1]) / std):.0e} deviations"
    faster(
        "the same fit under `jit`, once compiled", timing, "least_squares on solve_ivp", 10, note
    )


if __name__ == "__main__":
    main(first_fit, later_fits)
