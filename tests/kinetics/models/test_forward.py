import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from invjax import kinetics as kin
from invjax.kinetics.models._forward import make_forward
from tests.kinetics.study import (
    BLOOD,
    DURATION,
    FRAMES,
    PLASMA,
    START,
    TIME,
    TRUTH,
    by_ode,
    two_tissue_matrix,
)

CASES = {
    "usual": TRUTH,
    "double root": TRUTH | {"k2": 0.1, "k3": 0.0, "k4": 0.1},
    "nearly double": TRUTH | {"k2": 0.1, "k3": 1e-9, "k4": 0.1},
    "zero root": TRUTH | {"k4": 0.0},
    "two zero roots": TRUTH | {"k2": 0.0, "k3": 0.0, "k4": 0.0},
    "fast": TRUTH | {"k2": 8.0, "k3": 3.0},
}


@eqx.filter_jit
def _both_paths(x):
    """The curve and its Jacobian, by the matrix exponential and by the table."""

    def curve(x, fast):
        forward = make_forward(kin.TwoTissue(), FRAMES, BLOOD, None, fast=fast)
        return (forward(dict(zip([*TRUTH, "delay"], x, strict=True))),) * 2

    return [jax.jacfwd(curve, has_aux=True)(x, fast)[::-1] for fast in (False, True)]


def _error(found, expected):
    return np.max(np.abs(found - expected)) / np.max(np.abs(expected))


@pytest.mark.parametrize("case", CASES)
def test_every_path_matches_an_ode_solver(case):
    p = CASES[case] | {"delay": 7.5}
    averages, ends = by_ode(*two_tissue_matrix(p), p["vB"], p["delay"])
    (exact, slopes), (table, table_slopes) = _both_paths(np.array(list(p.values())))
    assert _error(exact, averages) < 1e-9
    assert _error(table, averages) < 1e-7
    # At a double root the slope in k3 is the table's second derivative, which is an order rougher.
    assert _error(table_slopes, slopes) < (1e-3 if "double" in case else 1e-5)
    assert _error(kin.simulate(kin.TwoTissue(), p, FRAMES, BLOOD), averages) < 1e-7
    points = kin.Frames(START + DURATION, None)
    assert _error(kin.simulate(kin.TwoTissue(), p, points, BLOOD), ends) < 1e-7


@given(st.lists(st.floats(-5, 2), min_size=3, max_size=3), st.floats(-40, 40))
def test_the_table_matches_the_matrix_exponential(exponents, delay):
    (exact, _), (table, _) = _both_paths(np.array([0.2, *10 ** np.array(exponents), 0.03, delay]))
    assert _error(table, exact) < 1e-7


class Ring(kin.Model):
    """Three compartments in a cycle, whose roots are complex."""

    parameters = {"K1": (0.0, 1.0), "k2": (0.01, 1.0)}  # noqa: RUF012

    def system(self, p):
        k = p["k2"]
        return kin.System([[-k - 0.05, 0, k], [k, -k, 0], [0, k, -k]], [p["K1"], 0, 0])


def test_complex_roots():
    p = {"K1": 0.1, "k2": 0.3}
    matrix, inflow = map(np.array, Ring().system(p)[:2])
    assert np.abs(np.linalg.eigvals(matrix).imag).max() > 0.1
    assert _error(kin.simulate(Ring(), p, FRAMES, BLOOD), by_ode(matrix, inflow)[0]) < 1e-9


def test_the_exact_path_with_x64_off():
    p = {"K1": 0.1, "k2": 0.3}
    expected = np.array(kin.simulate(Ring(), p, FRAMES, BLOOD))
    with jax.enable_x64(False):
        frames = kin.Frames(START.tolist(), DURATION.tolist())
        found = kin.simulate(Ring(), p, frames, kin.Blood(TIME.tolist(), PLASMA.tolist()))
    assert found.dtype == np.float32
    assert _error(np.array(found), expected) < 1e-4


def test_a_changed_system_does_not_inherit_the_fast_path():
    class Changed(kin.OneTissue):
        def system(self, p):
            return kin.System([[-2 * p["k2"]]], [p["K1"]])

    assert kin.OneTissue()._offers("exponentials")
    assert not Changed()._offers("exponentials")


def test_the_input_starts_at_the_injection_and_holds_its_last_value():
    frames, blood = kin.Frames([30, 40], None, "min"), kin.Blood([0, 38], [1, 1], unit="min")
    area = kin.simulate(kin.OneTissue(), {"K1": 1, "k2": 0}, frames, blood)
    np.testing.assert_allclose(area, [30, 40], rtol=1e-12)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"K1": 0.1}, "lacks k2"),
        ({"K1": 0.1, "k2": 0.1, "k3": 0.1}, "names 'k3'"),
        ({"K1": 0.1, "k2": -0.1}, r'params\["k2"\] must be from 0'),
        ({"K1": jnp.ones(2), "k2": jnp.ones(3)}, "broadcast"),
    ],
)
def test_bad_parameters_are_named(params, message):
    with pytest.raises(ValueError, match=message):
        kin.simulate(kin.OneTissue(), params, FRAMES, BLOOD)
