import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

from invjax.plot._panels import fit_panel, residual_panel


def test_a_vector_of_data_is_drawn_with_its_gaps():
    left, right = Figure().subplots(1, 2)
    data, fitted = np.array([1.0, np.nan, 3]), np.array([1.5, 2, 2.5])
    fit_panel(left, data, fitted)
    residual_panel(right, data - fitted, correlated=True)
    assert_array_equal([line.get_ydata() for line in left.lines], [data, fitted])
    assert_array_equal(right.lines[0].get_ydata(), [-0.5, np.nan, 0.5])
    assert "correlated" in right.get_title()


def test_an_image_of_data_shows_its_middle_row_and_a_map_of_residuals(rng):
    left, right = Figure().subplots(1, 2)
    data = rng.standard_normal((5, 7))
    fit_panel(left, data, data / 2)
    residual_panel(right, data / 2)
    assert_array_equal(left.lines[1].get_ydata(), data[2] / 2)
    assert_array_equal(right.images[0].get_array(), data / 2)
    assert right.get_title() == "Residuals"
