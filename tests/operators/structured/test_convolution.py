import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

import invjax as ij
from invjax import operators as op
from tests.oracles import close


@pytest.mark.parametrize("taps", [(4, 3), (6, 7)])
def test_the_frame_of_an_open_boundary_starts_where_the_manual_says(taps, rng):
    kernel, frame = rng.normal(size=taps), (5, 6)
    A = op.convolution(kernel, frame, boundary="open")
    scene = rng.normal(size=A.in_shape)
    top, left = ((size - 1) // 2 for size in taps)
    close(A @ scene, scipy.ndimage.convolve(scene, kernel)[top : top + 5, left : left + 6])


@pytest.mark.parametrize("engine", ["spectral", "sparse", "matrix-free"])
def test_no_engine_takes_an_open_boundary_for_a_periodic_one(engine, rng):
    kernel, y = rng.random(34), rng.normal(size=20)
    A = op.convolution(kernel, 20, boundary="open")
    matrix = np.stack([scipy.signal.convolve(unit, kernel, "valid") for unit in np.eye(53)], 1)
    expected = np.linalg.solve(matrix.T @ matrix + 2 * np.eye(53), matrix.T @ y)
    fit = ij.regularize(A, y, penalty=op.identity(53), strength=2.0, engine=engine)
    np.testing.assert_allclose(fit.x, expected, atol=1e-5)


@pytest.mark.parametrize("method", [ij.MLEM(), ij.SIRT()])
def test_methods_do_not_divide_by_the_rounding_of_a_faint_margin(method):
    bell = np.exp(-(np.arange(-8, 9, dtype="f") ** 2) / 4.5)
    A = op.convolution(np.outer(bell, bell) / bell.sum() ** 2, (20, 20), boundary="open")
    rows, columns = np.indices(A.in_shape, "f")
    scene = 2 + np.sin(rows / 4) * np.cos(columns / 5)
    x = ij.iterate(A, A @ scene, method, max_steps=200).x
    assert x.dtype == np.float32 and np.abs(x).max() < 4
    np.testing.assert_allclose(x[8:-8, 8:-8], scene[8:-8, 8:-8], atol=0.1)


def test_the_blurred_test_image_is_the_same_inside_an_open_frame():
    closed, wider = (ij.problems.blur_2d(12, width=0.5, boundary=name) for name in ("zero", "open"))
    close(wider.x[2:-2, 2:-2], closed.x)
    assert wider.y.shape == (12, 12)
