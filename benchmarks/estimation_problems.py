"""The problems on which `Estimator` is measured, shared by its benchmarks and tests."""

import json

import jax.numpy as jnp
import numpy as np

import invjax as ij
from invjax import tomography as tomo
from invjax.tomography import objectives


def pet_objective(x, y, args):
    A, blank = args
    return objectives.transmission(x, y, A, blank=blank) + 1500 * objectives.roughness(x)


def pet_scan(folder, size=128):
    """The measured transmission scan: its counts and `args`."""
    scan = np.load(folder / "tomography" / "pet_transmission.npz")
    angles = np.deg2rad(scan["angles_deg"])
    geometry = tomo.ParallelBeam(angles, detectors=160, spacing=0.3375, center=80.0)
    A = tomo.projector(geometry, shape=(size, size), pixel_size=0.42 * 128 / size, model="strip")
    return scan["counts"].astype(float), (A, jnp.asarray(scan["flat"], float))


def split_scan(folder):
    """Differences between two independent halves of the measured scan, and their prediction."""
    counts, (A, blank) = pet_scan(folder)
    first = np.random.default_rng(0).binomial(counts.astype(int), 0.5).astype(float)
    estimator = ij.Estimator(pet_objective, jnp.zeros(A.in_shape), lower=0.0, rtol=1e-4)
    args = A, blank / 2
    difference = (estimator(first, args).x - estimator(counts - first, args).x) / 2**0.5
    return difference, estimator.uncertainty(counts / 2, ij.noise.Poisson(), args)


def nist_cases(folder):
    """NIST's nonlinear regression problems, by name."""
    return json.loads((folder / "nist" / "nist_strd.json").read_text())["nonlinear"]


def nist_model(formula, b, x):
    """The value of one of NIST's formulas. `x` has a row for each predictor."""
    names = {name: getattr(jnp, name) for name in ("exp", "cos", "sin", "arctan", "sqrt", "pi")}
    names |= {f"b{i + 1}": value for i, value in enumerate(b)}
    names |= {"x": x[0]} | {f"x{i + 1}": row for i, row in enumerate(x)}
    return eval(formula, {"__builtins__": {}}, names)


def digits(value, certified):
    """The fewest correct digits over the entries."""
    return -np.log10(np.max(np.abs(np.asarray(value) / np.asarray(certified) - 1)) + 1e-16)
