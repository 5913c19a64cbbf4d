import io

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import invjax as ij
from invjax import kinetics as kin
from invjax import plot

GRID = np.linspace(0, 1, 24)
A = np.exp(-200 * (np.linspace(0, 1, 30)[:, None] - GRID[None]) ** 2)
Y = A @ np.sin(5 * GRID) + 0.02 * np.random.default_rng(0).normal(size=30)


@pytest.fixture(scope="module")
def fit():
    return ij.regularize(A, Y)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_regularized_fit_has_its_band_and_its_chosen_point(fit):
    left, right, data, residuals = plot.result(fit, ax=Figure()).axes
    assert_allclose([line.get_ydata() for line in data.lines], [Y, A @ fit.x], atol=1e-12)
    assert_allclose(residuals.lines[0].get_ydata(), Y - A @ fit.x, atol=1e-12)
    assert len(plot.result(fit, ax=Figure().subplots(1, 2)).axes) == 2
    assert_array_equal(left.lines[0].get_ydata(), fit.x)
    band = left.collections[0].get_paths()[0].vertices
    reach = 1.96 * fit.std()[5]
    assert_allclose(np.unique(band[band[:, 0] == 5, 1]), [fit.x[5] - reach, fit.x[5] + reach])
    curve, ((strength, value),) = (line.get_xydata() for line in right.lines)
    assert strength == fit.strength
    assert value - np.nanmin(curve[:, 1]) < 0.01 * (np.nanmax(curve[:, 1]) - np.nanmin(curve[:, 1]))


def test_given_axes_are_used_and_pyplot_only_without_them(fit, ax):
    before = pyplot.get_fignums()
    assert plot.result(fit, ax=ax) is ax.figure and ax.figure.axes == [ax] and ax.lines
    assert pyplot.get_fignums() == before
    figure = plot.solution([1.0, 2.0], [0.1, 0.1], truth=[1, 2])
    assert figure.number in pyplot.get_fignums()
    pyplot.close(figure)
    with pytest.raises(ValueError, match="ax must be a figure or 4 Axes"):
        plot.result(fit, ax=[ax] * 3)


def test_picard_and_lcurve(fit):
    left, right = Figure().subplots(1, 2)
    plot.picard(fit, ax=left)
    U, singular, _ = np.linalg.svd(A, full_matrices=False)
    assert_allclose([line.get_ydata() for line in left.lines[:2]], [singular, abs(U.T @ Y)], 1e-6)
    plot.lcurve(fit, ax=right)
    assert_allclose(right.lines[1].get_xdata(), np.linalg.norm(Y - A @ fit.x), rtol=0.01)


def test_a_stopping_curve_marks_the_chosen_step():
    sol = ij.iterate(A, Y, ij.CGLS(), stop=ij.Discrepancy(noise_std=0.02))
    curve, _, mark = plot.result(sol, ax=Figure()).axes[1].lines
    assert_array_equal(mark.get_xydata(), [[sol.step, sol.history.criterion[sol.step]]])
    assert_array_equal(curve.get_ydata(), sol.history.criterion[: sol.steps_taken + 1])


def test_an_image_stands_beside_its_error_map(fit):
    first, second = plot.result(fit, shape=(4, 6), ax=Figure()).axes[:2]
    assert_array_equal(first.images[0].get_array(), fit.x.reshape(4, 6))
    assert_array_equal(second.images[0].get_array(), fit.std().reshape(4, 6))
    plot.image(np.full((2, 2, 3), np.nan), ax=Figure()).savefig(io.BytesIO(), dpi=20)


def test_a_long_vector_keeps_its_spike(ax):
    x = np.zeros(1_000_000)
    x[654_321] = 7
    plot.solution(x, np.ones_like(x), ax=ax)
    assert ax.lines[0].get_ydata().max() == 7 and len(ax.lines[0].get_ydata()) <= 8000


def test_an_estimate_with_its_uncertainty(ax):
    estimator = ij.Estimator.least_squares(lambda x, y, _: x - y, np.zeros(2))
    plot.result(estimator.uncertainty(np.array([1.0, 2.0]), ij.noise.Gaussian(std=0.5)), ax=ax)
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    assert_allclose(bars, [[0.02, 1.98], [1.02, 2.98]])


def test_a_curve_fit_has_its_band_and_its_residuals(rng):
    t, y = np.linspace(1, 2, 9), np.append(rng.normal(size=8), np.nan)
    line = ij.Estimator.least_squares(lambda slope, y, t: 3 * (y - slope * t), 0.0)
    u = line.uncertainty(y, args=t, weights=np.isfinite(y))
    _, fitted, residuals = plot.result(u, grid=t, ax=Figure()).axes
    np.testing.assert_allclose(fitted.lines[1].get_xydata().T, [t[:8], u.x * t[:8]])
    top = fitted.collections[0].get_paths()[0].vertices[:, 1].max()
    np.testing.assert_allclose(top, (u.x + 1.96 * u.std()) * t[7])
    np.testing.assert_allclose(residuals.lines[0].get_ydata(), 3 * (y - u.x * t))
    with pytest.raises(ValueError, match="grid has 2 entries"):
        plot.result(u, grid=t[:2], ax=Figure())


def test_what_cannot_be_drawn_is_refused(fit, ax):
    with pytest.raises(TypeError, match=r"use plot\.solution"):
        plot.result(Y, ax=ax)
    with pytest.raises(ValueError, match="is a batch"):
        plot.result(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit), ax=ax)
    with pytest.raises(ValueError, match="std has 3 entries"):
        plot.solution(Y, np.ones(3), ax=ax)


def test_kinetic_fits_show_their_residuals_and_the_worst_of_many(ax, rng):
    frames, blood = kin.Frames(np.arange(10) * 60, np.full(10, 60)), kin.Blood([0, 600], [1, 1])
    curves = 0.1 * np.arange(0.5, 10)[None] + 0.001 * rng.normal(size=(14, 10))
    curves[4, 5] += 0.2
    fit = kin.fit(kin.Patlak(30), curves, frames, blood)
    names = [f"$x_{{{index}$" for index in range(14)]
    panels = plot.kinetics(fit, names=names, ax=Figure()).axes
    assert len(panels) == 12 and panels[-1].get_title() == names[4]
    assert_allclose(panels[-1].child_axes[0].lines[1].get_ydata(), curves[4] - fit.fitted[4])
    plot.kinetics(fit, names=names, select=[names[2], 4], ax=ax).savefig(io.BytesIO(), dpi=20)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [names[2], names[4]]
    with pytest.raises(ValueError, match="select must list"):
        plot.kinetics(fit, select=[14], ax=ax)


def test_the_blood_is_drawn_where_the_fit_puts_it():
    frames = kin.Frames(300.0 * np.arange(10), np.full(10, 300.0))
    blood = kin.Blood([0.0, 30, 600, 3000], [0.0, 8, 4, 2], parent_fraction=[1, 1, 0.5, 0.25])
    curves = np.outer([1, 3], np.arange(1.0, 11))
    fit = kin.fit(kin.Patlak(600), curves, frames, blood, fixed={"delay": -12.0})
    figure = plot.blood(fit, parent_fractions=([600], [0.45]), ax=Figure())
    samples, fraction, timing = ([line.get_xydata().T for line in a.lines] for a in figure.axes)
    assert_allclose(samples[0], [[0, 0.5, 10, 50], [0, 8, 2, 0.5]])
    assert_allclose([*fraction[0][1], *fraction[1].ravel()], [1, 1, 0.5, 0.25, 10, 0.45])
    assert_allclose(timing[1], [[-12, 18, 588, 2988], [0, 1, 0.25, 0.0625]])
    early, late = np.diff(figure.axes[0].transData.transform([(0, 0), (5, 0), (50, 0)])[:, 0])
    assert_allclose(late / early, 2)
