"""What an accelerator would run, read from the programs as they are lowered for CUDA."""

import re

import jax
import numpy as np
import pytest

import invjax as ij
from invjax import tomography as tomo
from invjax.operators._kernels.projection import definition
from tests.accelerator.cases import CASES, with_gradient
from tests.accelerator.compare import differences
from tests.oracles import close

# A loop over the views, the rows or the unknowns of an image of this side has more turns than any
# over probes or bisections.
SIDE, MOST_TURNS = 100, 64
# These are chosen only for small problems. They still have more than MOST_TURNS unknowns.
SMALL = ("spectral_with_gml", "active_set", "multipliers", "error_bars", "uncertainty")
SIDES = dict.fromkeys(SMALL, 9) | {"banded": 80, "kinetics_fit": 40, "kinetics_reconstruct": 32}
# These step through the pieces of the blood curve, once for all their 1600 curves.
TURNS = {"kinetics_fit": 600}
QUICK = ("projector", "sparse_product", "fbp")
_COUNTED = re.compile(
    r"cond \{\s+(\S+) = stablehlo.constant dense<(\d+)> : tensor<i\d+>\s+"
    r"(\S+) = stablehlo.compare\s+LT, \S+, \1,.*\s+stablehlo.return \3 "
)


@pytest.fixture
def as_on_accelerator(monkeypatch):
    """For what is decided while tracing."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def lowered(name, less=0):
    with jax.enable_x64(False):
        function, y, A = CASES[name].make(SIDES.get(name, SIDE) - less)
        return with_gradient(function).trace(y, A).lower(lowering_platforms=("cuda",)).as_text()


def scatters(program):
    return program.count('"stablehlo.scatter"(')


def turns(program):
    """Of each loop whose length is fixed."""
    return [int(count) for _, count, _ in _COUNTED.findall(program)]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.thorough] * (name not in QUICK))
        for name in CASES
        if name != "art"
    ],
)
def test_no_loop_over_rows_and_no_scatter_for_each_ray(name, as_on_accelerator):
    program = lowered(name)
    assert max(turns(program), default=0) <= TURNS.get(name, MOST_TURNS)
    # Each sparse product in the program has two. Many are no fault unless they grow with the scan.
    assert scatters(program) < SIDE or scatters(program) == scatters(lowered(name, less=1))
    assert not re.search(r"custom_call @\"?\w*(invjax|callback|lapack)", program)


def test_the_search_for_loops_finds_that_of_art():
    assert (SIDE + 1) * (SIDE + 3) in turns(lowered("art"))


def test_the_comparison_fails_on_a_wrong_answer_and_on_none():
    x = np.arange(3.0)
    errors = differences([1.01 * x, np.nan * x, 0 * x], [x, x, 0 * x])
    np.testing.assert_allclose(errors, [0.01, np.nan, np.nan])


@pytest.mark.thorough
def test_groups_of_views_with_padding_give_what_the_kernels_give(monkeypatch, rng):
    source = {"source_to_axis": 20, "source_to_detector": 30}
    cone, shape = tomo.ConeBeam(np.arange(7.0), detectors=(5, 14), **source), (4, 6, 7)
    x, y = rng.normal(size=shape), np.asarray(tomo.shepp_logan(5, dimensions=3).sinogram(cone))

    def answers():
        A = tomo.projector(cone, shape)
        return A @ x, A.T @ y, tomo.fbp(cone, y, shape)

    expected = answers()
    monkeypatch.setenv("INVJAX_BACKEND", "jax")
    monkeypatch.setattr(definition, "_IN_CACHE", 2000)  # groups of 4 views
    jax.clear_caches()
    close(answers(), expected, 1e-10)
    jax.clear_caches()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::invjax.ModelWarning")
@pytest.mark.parametrize("strength", [10.0, 1e17])
def test_a_narrow_band_in_wide_panels_matches_dense_algebra(strength, as_on_accelerator, rng):
    """The greater strength is beyond a Cholesky factor, and falls back to rotations."""
    n = 700
    y, D = rng.normal(np.sin(np.arange(n) / 80)), np.diff(np.eye(n), 2, axis=0)
    penalty = ij.operators.difference(n, order=2)
    fit = ij.regularize(ij.operators.identity(n), y, penalty=penalty, strength=strength)
    _, s, Vt = np.linalg.svd(D)
    kept = 1 / (1 + strength * np.append(s**2, [0, 0]))
    assert fit._state.solved.kept.engine.layout.width == (128 if strength == 10 else 1)
    close(fit.x, Vt.T @ (kept * (Vt @ y)), 1e-6)
    close(fit.dof, kept.sum(), 1e-6)
