"""Every verb and every solver, on a small problem in float32.

A case makes its data and its operator for an image of a given side. It returns them with a function
of both, which gives a result of the library or an array. Importing this file must not start JAX's
devices, since a process may have yet to choose them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import invjax as ij
from invjax import kinetics as kin
from invjax import operators as ops
from invjax import penalties as pen
from invjax import tomography as tomo

# How far two devices may differ, as a share of the norm. Direct methods and fixed numbers of steps
# differ by rounding. A solver that ends at a tolerance may end a step sooner on one of them.
ROUNDING, SOLVED = 1e-3, 2e-2


class Case(NamedTuple):
    make: Callable[[int], tuple[Callable, Any, Any]]
    side: int
    tolerance: float


CASES: dict[str, Case] = {}


def case(side, tolerance=ROUNDING):
    def add(make):
        CASES[make.__name__] = Case(make, side, tolerance)
        return make

    return add


def noisy(clean, share=0.02):
    clean = np.asarray(clean)
    return np.float32(np.random.default_rng(0).normal(clean, share * clean.max()))


def beam(side):
    return tomo.ParallelBeam(np.arange(side + 1) * np.pi / (side + 1), detectors=side + 3)


def body(side):
    return tomo.Phantom(side * np.array([[1 / side, 0.4, 0.3, 0, 0, 0], [1 / side, *[0.1] * 4, 0]]))


def scan(side, model="linear"):
    """A sinogram and its projector, which stores a matrix unless it is `linear`."""
    A = tomo.projector(beam(side), (side, side), model=model)
    return noisy(body(side).sinogram(beam(side))), A


def counts(side):
    geometry, shape = beam(side), (side, side)
    mu = np.float32(body(side).image(shape) / side)
    A = tomo.emission(geometry, shape, attenuation=mu, resolution=1.5)
    integrals = np.asarray(body(side).sinogram(geometry))
    mean = 200 / side * integrals * np.exp(-integrals / side) + 2
    return np.float32(np.random.default_rng(0).poisson(mean)), A


@case(128)
def projector(side):
    return (lambda y, A: A @ (A.T @ y)), *scan(side)


@case(64)
def sparse_product(side):
    return (lambda y, A: A @ (A.T @ y)), *scan(side, "line")


@case(128)
def fbp(side):
    return (lambda y, _: tomo.fbp(beam(side), y, (side, side))), scan(side)[0], None


@case(24)
def cone_beam(side):
    source = {"source_to_axis": 3 * side, "source_to_detector": 4 * side}
    cone = tomo.ConeBeam(np.arange(side) * 2 * np.pi / side, detectors=(8, 2 * side), **source)
    y, shape = tomo.shepp_logan(side, dimensions=3).sinogram(cone), (4, side, side)
    return (lambda y, A: A @ tomo.fbp(cone, y, shape)), noisy(y), tomo.projector(cone, shape)


@case(32)
def fourier_and_wavelets(side):
    points = np.float32(np.random.default_rng(0).uniform(-0.5, 0.5, (200, 2)))
    A = ops.fourier((side, side), points=points) @ ops.wavelet((side, side), name="haar").T
    return (lambda y, A: jnp.abs(A @ y)), noisy(np.ones(A.in_shape), 1), A


@case(32)
def cgls(side):
    return (lambda y, A: ij.iterate(A, y, ij.CGLS(), max_steps=4)), *scan(side)


@case(24)
def sirt_with_gcv(side):
    return (lambda y, A: ij.iterate(A, y, ij.SIRT(subsets=5), stop=ij.GCV())), *scan(side, "line")


@case(24)
def art(side):
    return (lambda y, A: ij.iterate(A, y, ij.ART(), max_steps=3)), *scan(side, "line")


@case(32)
def mlem(side):
    method = ij.MLEM(background=2.0, subsets=3)
    return (lambda y, A: ij.iterate(A, y, method, max_steps=4)), *counts(side)


@case(10)
def spectral_with_gml(side):
    return (lambda y, A: ij.regularize(A, y, order=0)), *scan(side, "strip")


@case(30)
def banded(side):
    A = ij.as_operator(scipy.sparse.eye_array(side**2, dtype=np.float32, format="csr"))
    options = {"penalty": ops.difference(side**2), "strength": 10.0}
    y = noisy(np.sin(np.linspace(0, 9, side**2)), 0.1)
    return (lambda y, _: ij.regularize(A, y, **options)), y, None


def blur(x, sigma):
    """A denoiser that is an average of the identity and a map that stretches no difference."""
    return x / 2 + sum(jnp.roll(x, step, axis) for step in (1, -1) for axis in (0, 1)) / 8


# Each solver of `regularize`: the side of an image that it gets, its name there, and the options.
SOLVERS = {
    "matrix_free": (
        16,
        "matrix-free",
        lambda: {"penalty": pen.Smoothness(), "engine": "matrix-free"},
    ),
    "active_set": (6, "active-set", lambda: {"penalty": pen.Smoothness(), "lower": 0.0}),
    "newton": (8, "newton", lambda: {"penalty": pen.Smoothness(), "noise": ij.noise.Huber(0.2)}),
    "proximal_gradient": (25, "proximal", lambda: {"penalty": pen.L1(), "rtol": 1e-3}),
    "splitting": (25, "proximal", lambda: {"penalty": pen.TotalVariation(), "rtol": 1e-4}),
    "multipliers": (6, "proximal", lambda: {"penalty": pen.TotalVariation()}),
    "fixed_point": (12, "fixed-point", lambda: {"penalty": pen.Denoiser(blur, level=0.1)}),
}


# The cases `spectral_with_gml` and `banded` run these two on an accelerator.
EXACT = {
    name: (10, name, lambda name=name: {"penalty": pen.Smoothness(), "engine": name})
    for name in ("spectral", "sparse")
}


def solved(options, side):
    return functools.partial(regularized, strength=5.0, **options()), *scan(side, "line")


def regularized(y, A, **options):
    return ij.regularize(A, y, **options)


for _name, (_side, _, _options) in SOLVERS.items():
    CASES[_name] = Case(functools.partial(solved, _options), _side, SOLVED)


@case(10, SOLVED)
def error_bars(side):
    def deviations(y, A):
        fit = ij.regularize(A, y, penalty=pen.Smoothness(), strength=5.0)
        return jnp.append(fit.std(), fit.propagate(jnp.mean)[1])

    return deviations, *scan(side, "line")


def ridge(x, y, A):
    return jnp.sum(jnp.logaddexp(A @ x - y, y - A @ x)) + 5 * jnp.sum(x**2)


@case(16, SOLVED)
def estimator(side):
    return ij.Estimator(ridge, np.zeros((side, side), np.float32)), *scan(side, "line")


@case(6, SOLVED)
def uncertainty(side):
    est = ij.Estimator(ridge, np.zeros((side, side), np.float32))
    return (lambda y, A: est.uncertainty(y, ij.noise.Gaussian(std=0.1), A).std()), *scan(
        side, "line"
    )


@case(16, SOLVED)
def risks(side):
    def of_a_few_steps(y, A):
        def reconstruct(y):
            return ij.iterate(A, y, ij.SIRT(), max_steps=3).x

        given = reconstruct, A, y
        held_out = ij.tuning.holdout(*given, noise=ij.noise.Gaussian(std=0.3))
        return jnp.stack([held_out, ij.tuning.sure(*given, noise_std=0.3), ij.tuning.gcv(*given)])

    return of_a_few_steps, *scan(side, "line")


@case(4, SOLVED)
def kinetics_fit(side):
    from tests.kinetics.study import BLOOD, FRAMES

    rates = {"K1": np.linspace(0.1, 0.3, side**2, dtype=np.float32), "k2": 0.1, "vB": 0.05}
    y = noisy(kin.simulate(kin.OneTissue(), rates, FRAMES, BLOOD))

    def volumes(y, _):
        fit = kin.fit(kin.OneTissue(), y, FRAMES, BLOOD)
        return jnp.where(fit.success, fit.params["VT"], jnp.nan)

    return volumes, y, None


@case(8, SOLVED)
def kinetics_reconstruct(side):
    study = ij.problems.dynamic_pet(side, physics=True)
    known = {"background": study.background, "half_life": study.half_life}
    strength = {"Ki": 1e5, "V0": 100.0}

    def uptake(y, A):
        given = kin.Patlak(20, unit="min"), A, y, study.frames, study.blood
        maps = kin.reconstruct(*given, strength=strength, **known)
        return jnp.where(maps.success, maps.params["Ki"], jnp.nan)

    return uptake, np.float32(np.random.default_rng(0).poisson(study.y)), study.scanner


def with_gradient(function):
    """The function's array, which is NaN if it fails, and the gradient of its squared norm in y."""

    def loss(y, A):
        result = function(y, A)
        if hasattr(result, "success"):
            result = result.x * jnp.where(result.success, 1, jnp.nan)
        return jnp.sum(result**2), result

    def both(y, A):
        gradient, value = jax.grad(loss, has_aux=True)(y, A)
        return value, gradient

    return jax.jit(both)
