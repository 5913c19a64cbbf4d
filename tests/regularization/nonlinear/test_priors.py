"""Local weights, guides, generalized variation and relative differences, against other solvers."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import invjax as ij
from invjax.penalties import (
    GeneralizedVariation,
    Huber,
    RelativeDifference,
    Smoothness,
    TotalVariation,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::invjax.ModelWarning", "ignore:Solution may be"),
]
SHAPE = (7, 6)
ROW, COLUMN = np.indices(SHAPE)
TRUTH = 0.2 * ROW + 1.0 * (ROW + COLUMN > 5)
Y = TRUTH + 0.1 * np.random.default_rng(0).normal(size=SHAPE)
WEIGHTS = np.where(ROW == 2, 0, np.random.default_rng(1).uniform(0.5, 2, SHAPE))
IDENTITY = ij.operators.identity(SHAPE)
DOWN, ACROSS = (np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in SHAPE)


def minimum(x, objective):
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return x.value


def lengths(*parts):
    return cp.norm(cp.vstack([cp.vec(part, order="C") for part in parts]), axis=0)


def guided_lengths(x, guide):
    h = np.stack([DOWN @ guide, guide @ ACROSS.T])
    size = np.hypot(*h)
    n = h / np.hypot(size, max(size.max() / 100, 3 * np.median(size)))
    g = DOWN @ x, x @ ACROSS.T
    along = cp.multiply(n[0], g[0]) + cp.multiply(n[1], g[1])
    return lengths(*(g[i] - cp.multiply(n[i], along) for i in range(2)))


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_total_variation_with_weights_and_a_guide_in_any_units(unit):
    guide, x = 1.0 * (ROW + COLUMN > 5) + 0.02 * COLUMN, cp.Variable(SHAPE)
    expected = minimum(x, cp.sum_squares(x - Y) + 0.3 * WEIGHTS.ravel() @ guided_lengths(x, guide))
    penalty = TotalVariation(weights=unit * WEIGHTS, guide=(5 - guide) / unit)
    fit = ij.regularize(IDENTITY, Y, penalty=penalty, strength=0.3 / unit)
    assert_allclose(fit.x, expected, atol=1e-5)


def test_huber_with_weights_and_a_guide():
    guide, x, s = 1.0 * (ROW > 3), cp.Variable(SHAPE), cp.Variable(Y.size)
    cost = WEIGHTS.ravel() @ cp.huber(s, 0.2) / 0.4
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - Y) + 0.3 * cost), [guided_lengths(x, guide) <= s]
    )
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    penalty = Huber(0.2, weights=WEIGHTS, guide=guide)
    assert_allclose(ij.regularize(IDENTITY, Y, penalty=penalty, strength=0.3).x, x.value, atol=1e-5)
    assert_allclose(penalty(x.value), cost.value, rtol=1e-5)


def test_a_flat_guide_changes_nothing():
    assert_allclose(TotalVariation(guide=np.zeros(SHAPE))(Y), TotalVariation()(Y))


def test_smoothness_with_weights():
    down, across = (WEIGHTS[1:] + WEIGHTS[:-1]) / 2, (WEIGHTS[:, 1:] + WEIGHTS[:, :-1]) / 2
    x = cp.Variable(SHAPE)
    cost = sum(
        cp.sum(cp.multiply(w, cp.diff(x, axis=i) ** 2)) for i, w in enumerate([down, across])
    )
    fit = ij.regularize(IDENTITY, Y, penalty=Smoothness(weights=WEIGHTS), strength=0.7)
    assert_allclose(fit.x, minimum(x, cp.sum_squares(x - Y) + 0.7 * cost), atol=1e-6)


def test_the_weights_of_fessler_and_rogers_even_out_the_resolution():
    """The manual's recipe, judged by the peak of the exact local impulse response."""
    shape, angles = (24, 24), np.linspace(0, np.pi, 30, endpoint=False)
    P = ij.tomography.projector(ij.tomography.ParallelBeam(angles, detectors=34), shape)
    row, column = np.indices(shape)
    precision = 1 / (P @ (1 + 40.0 * (np.hypot(row - 12, column - 6) < 4)) + 1)
    weights = (P.T @ precision) / (P.T @ np.ones(P.out_shape))
    G = P.to_scipy().toarray()
    information = G.T @ (np.reshape(precision, (-1, 1)) * G)

    def spread(weights):
        J = Smoothness(weights=weights).quadratic_operator(shape).to_scipy().toarray()
        peaks = np.diag(np.linalg.solve(information + 20 * J.T @ J, information))
        return np.std(np.log(peaks.reshape(shape)[4:-4, 4:-4]))

    assert spread(weights) < 0.3 * spread(np.full(shape, weights.mean()))


def generalized(y, jump, bend):
    rows, columns = y.shape
    x, v, w = (cp.Variable(s) for s in (y.shape, (rows - 1, columns), (rows, columns - 1)))

    def placed(part, top=0, left=0):
        return np.eye(rows, part.shape[0], -top) @ part @ np.eye(part.shape[1], columns, left)

    jumps = lengths(placed(cp.diff(x, axis=0) - v), placed(cp.diff(x, axis=1) - w))
    mixed = placed(cp.diff(v, axis=1) + cp.diff(w, axis=0)) / 2
    bends = lengths(
        placed(cp.diff(v, axis=0), top=1), placed(cp.diff(w, axis=1), left=1), mixed, mixed
    )
    return minimum(x, cp.sum_squares(x - y) + jump * cp.sum(jumps) + bend * cp.sum(bends))


def ramps(strengths, y=Y):
    return ij.regularize(IDENTITY, y, penalty=GeneralizedVariation(), strength=strengths).x


@pytest.mark.thorough
def test_generalized_variation_leaves_a_plane_alone():
    assert_allclose(ramps([0.2, 0.25]), generalized(Y, 0.2, 0.25), atol=1e-5)
    plane = 100 + ROW - 2.0 * COLUMN
    assert_allclose(ramps([0.2, 0.25], plane), plane, atol=1e-5)


@pytest.mark.thorough
def test_the_derivative_of_generalized_variation():
    strengths, move = np.array([0.2, 0.25]), np.array([1.0, -0.5])
    low, high = (generalized(Y, *(strengths + h * move)) for h in (-1e-3, 1e-3))
    assert_allclose(jax.jvp(ramps, (strengths,), (move,))[1], (high - low) / 2e-3, atol=0.02)


@pytest.mark.thorough
def test_generalized_variation_of_a_complex_curve_beside_another_penalty(rng):
    y = np.abs(np.linspace(-1, 2, 15)) * np.exp(0.5j) + 0.1 * rng.normal(size=(15, 2)) @ [1, 1j]
    x, v = cp.Variable(15, complex=True), cp.Variable(14, complex=True)
    costs = [x, x[1:] - x[:-1] - v, v[1:] - v[:-1]]
    penalty = sum(t * cp.sum(cp.abs(z)) for t, z in zip([0.1, 0.2, 0.3], costs, strict=True))
    both = [ij.penalties.L1(), GeneralizedVariation()]
    fit = ij.regularize(np.eye(15), y, penalty=both, strength=[0.1, 0.2, 0.3])
    assert_allclose(fit.x, minimum(x, cp.sum_squares(x - y) + penalty), atol=1e-4)


def relative_differences(x, gamma, weights, epsilon):
    cost = 0
    for j, k in itertools.combinations(np.ndindex(x.shape), 2):
        if (distance := np.hypot(j[0] - k[0], j[1] - k[1])) < 2:
            level = x[j] + x[k] + gamma * abs(x[j] - x[k]) + epsilon
            cost += (weights[j] + weights[k]) / 2 / distance * (x[j] - x[k]) ** 2 / level
    return cost


def test_relative_differences_follow_their_formula_and_are_finite_at_zero():
    x, penalty = np.abs(Y), RelativeDifference(1.5, weights=WEIGHTS)
    assert_allclose(penalty(x), relative_differences(x, 1.5, WEIGHTS, 0))
    assert_allclose(penalty(7 * x), 7 * penalty(x))
    for gamma in (0.0, 2.0):
        curvature = jax.jit(jax.hessian(RelativeDifference(gamma).__call__))
        assert np.isfinite(curvature(np.where(ROW > 3, Y - 1.5, 0))).all()


@pytest.mark.thorough
def test_relative_differences_of_counts_with_empty_regions(rng):
    counts = rng.poisson(20 * (ROW + COLUMN > 5) + 0.5).astype(float)
    penalty = RelativeDifference(weights=WEIGHTS)
    options = {"noise": ij.noise.Poisson(), "background": 0.5}
    fit = ij.regularize(IDENTITY, counts, penalty=penalty, strength=0.4, **options)

    @jax.jit
    @jax.value_and_grad
    def objective(flat):
        x = flat.reshape(SHAPE)
        return 2 * jnp.sum(x - counts * jnp.log(x + 0.5)) + 0.4 * fit.penalty(x)

    limits, tight = [(0, None)] * Y.size, {"ftol": 0, "gtol": 1e-9}
    found = scipy.optimize.minimize(
        objective, counts.ravel(), jac=True, bounds=limits, options=tight
    )
    assert (found.x == 0).any()
    assert_allclose(fit.x.ravel(), found.x, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TotalVariation(guide=Y.T), r"guide in TotalVariation.*\(6, 7\)"),
        (lambda: TotalVariation(guide=1.0), "guide must be shaped like x"),
        (lambda: Huber(guide=np.nan * Y), "guide"),
        (lambda: Huber(weights=WEIGHTS[0]), "weights in Huber"),
        (lambda: Smoothness(weights=WEIGHTS.T), "weights in Smoothness"),
        (lambda: RelativeDifference(weights=WEIGHTS.T), "weights in RelativeDifference"),
        (lambda: TotalVariation(weights=-WEIGHTS), "weights"),
        (lambda: RelativeDifference(-1.0), "gamma"),
        (lambda: GeneralizedVariation(axes=2), "axes in GeneralizedVariation"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        ij.regularize(IDENTITY, Y, penalty=make(), strength=1.0)
