"""A made-up scan with as many frames as the measured ones, so that they share compiled programs."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

from invjax import kinetics as kin

DURATION = np.repeat([10.0, 20, 30, 60, 180, 360], [8, 5, 4, 4, 4, 12])
START = np.cumsum(DURATION) - DURATION
TIME = np.concatenate([np.arange(0, 120, 8.0), np.geomspace(120, 5600, 15)])
_LATE = np.maximum(TIME - 12, 0) / 60
PLASMA = 500 * _LATE * np.exp(-4 * _LATE) + (1 - np.exp(-4 * _LATE)) * (
    12 * np.exp(-0.2 * _LATE) + 2 * np.exp(-0.015 * _LATE)
)
WHOLE = 0.8 * PLASMA + 4 * (1 - np.exp(-0.1 * _LATE))
FRAMES, BLOOD = kin.Frames(START, DURATION), kin.Blood(TIME, PLASMA, WHOLE)
TRUTH = {"K1": 0.12, "k2": 0.13, "k3": 0.07, "k4": 0.045, "vB": 0.05}
FIXED = {"vB": 0.05, "delay": 0.0}
VT = 0.12 / 0.13 * (1 + 0.07 / 0.045)


def two_tissue_matrix(p):
    return np.array([[-p["k2"] - p["k3"], p["k4"]], [p["k3"], -p["k4"]]]), np.array([p["K1"], 0])


def by_ode(matrix, inflow, vB=0.0, delay=0.0):
    """Frame averages and values at the frames' ends, from SciPy's ODE solver."""

    def blood(t, values):
        return np.interp(t - delay, TIME, values, left=0)

    def slope(t, x):
        curve = (1 - vB) * x[:-1].sum() + vB * blood(t, WHOLE)
        return np.append((matrix @ x[:-1] + inflow * blood(t, PLASMA)) / 60, curve)

    stops = np.unique(np.concatenate([TIME + delay, START, START + DURATION]))
    states = {stops[0]: np.zeros(len(inflow) + 1)}
    for a, b in itertools.pairwise(stops):
        states[b] = solve_ivp(slope, (a, b), states[a], "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    first, last = (np.array([states[t] for t in times]) for times in (START, START + DURATION))
    ends = (1 - vB) * last[:, :-1].sum(axis=1) + vB * blood(START + DURATION, WHOLE)
    return (last[:, -1] - first[:, -1]) / DURATION, ends


def clean(**changes):
    return np.array(kin.simulate(kin.TwoTissue(), TRUTH | changes, FRAMES, BLOOD))


def noisy(curve, rng, level=0.02, draws=()):
    """Noise whose variance is inverse to the duration, so that DURATION is the right weight."""
    size = level * curve.mean(axis=-1, keepdims=True) * np.sqrt(60 / DURATION)
    return curve + size * rng.normal(size=(*draws, *curve.shape))
