import sys

import jax
import numpy as np
import pytest
import pywt
from hypothesis import given, settings
from hypothesis import strategies as st

import invjax as ij
from invjax import operators as op
from tests.oracles import close


@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [
        ((64,), "db4", None),
        ((24, 40), "coif1", None),
        ((4, 8, 4), "sym5", 2),
        ((4, 8), "haar", None),
    ],
)
def test_the_coefficients_are_those_of_pywavelets(shape, name, levels, rng, recwarn):
    x = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))
    close(op.wavelet(shape, name=name, levels=levels) @ x, expected)


@settings(max_examples=6)
@given(
    st.lists(st.integers(1, 11), min_size=1, max_size=2).map(lambda sides: (7, *sides)),
    st.sampled_from(["haar", "db2", "db3", "sym8"]),
)
def test_the_transform_is_orthonormal_on_any_shape(shape, name):
    W, rng = op.wavelet(shape, name=name, levels=3), np.random.default_rng(0)
    x, y = rng.normal(size=(2, *shape)).astype("f")
    forward, back, restored = jax.jit(lambda x, y: (W @ x, W.T @ y, W.T @ (W @ x)))(x, y)
    assert restored.dtype == np.float32
    np.testing.assert_allclose(restored, x, atol=1e-5)
    np.testing.assert_allclose(np.vdot(forward, y), np.vdot(x, back), atol=1e-4)


def test_an_axis_of_colours_does_not_limit_the_levels():
    assert op.wavelet((64, 128, 3)).levels == pywt.dwt_max_level(64, "db4")


def test_denoising_with_l1_is_a_soft_threshold_of_the_coefficients(rng):
    y, W = rng.normal(size=21), op.wavelet(21, name="db2")
    fit = ij.regularize(op.identity(21), y, penalty=ij.penalties.L1(W), strength=1.0)
    np.testing.assert_allclose(W @ fit.x, pywt.threshold(W @ y, 0.5), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "db"}, "discrete wavelet of PyWavelets, not 'db'"),
        ({"name": "morl"}, "discrete wavelet"),
        ({"name": "bior2.2"}, "not orthogonal"),
        ({"name": "dmey"}, "not orthogonal"),
        ({"levels": 0}, "levels must be at least 1"),
        ({"levels": 5}, "at most 4"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        op.wavelet((16, 9), **options)


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match="pip install PyWavelets"):
        op.wavelet(8)
