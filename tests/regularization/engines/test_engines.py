import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse

import invjax as ij
from invjax import operators
from tests.oracles import close
from tests.regularization.support import (
    differences,
    likelihood,
    quick,
    regularize,
    tikhonov,
    with_deviations,
)

SHAPE = (14, 15)


def gradient(shape):
    return [operators.difference(shape, axis=0), operators.difference(shape, axis=1)]


def image(boundary="zero"):
    rng = np.random.default_rng(0)
    kernel = np.array([[1.0, 2, 0], [2, 5, 3], [0, 1, 1]])
    A = operators.convolution(kernel, SHAPE, boundary=boundary)
    x = np.outer(np.sin(np.linspace(0, 4, SHAPE[0])), np.cos(np.linspace(0, 7, SHAPE[1])))
    return A, x, np.asarray(A @ x) + 2 * rng.standard_normal(SHAPE)


def matrix(operator):
    return operator.to_scipy().toarray()


def test_the_three_engines_agree(rng):
    (A, x, y), J = image(), operators.stack(gradient(SHAPE))
    weights = rng.uniform(0.5, 2, SHAPE) * (rng.random(SHAPE) > 0.2)
    options = {"penalty": J, "weights": weights}
    results = {
        name: with_deviations(A, np.where(weights > 0, y, np.nan), engine=name, **options)
        for name in ("spectral", "sparse", "matrix-free")
    }
    exact, seen, root = results["spectral"][0], weights.ravel() > 0, np.sqrt(weights.ravel())
    white = (root[:, None] * matrix(A))[seen], (root * y.ravel())[seen]
    expected = tikhonov(*white, float(exact.strength) * matrix(J).T @ matrix(J))
    for name, (fit, *deviations) in results.items():
        assert (fit.engine, fit.status, fit.x.shape) == (name, ij.Status.SUCCESS, SHAPE)
        if name != "matrix-free":
            for ours, theirs in zip(
                (fit.x, fit.dof, fit.noise_std, *deviations), expected, strict=True
            ):
                close(ours.ravel(), np.ravel(theirs), 1e-6)
    fit, *deviations = results["matrix-free"]
    assert abs(np.linalg.norm(fit.x - x) / np.linalg.norm(exact.x - x) - 1) < 0.05
    assert abs(fit.strength - exact.strength) < 4 * fit.strength_std < 0.2 * exact.strength
    for ours, theirs in zip(deviations, expected[3:], strict=True):
        assert abs(np.mean((ours.ravel() / theirs) ** 2) - 1) < 0.1


@pytest.mark.thorough
def test_conjugate_gradients_choose_well_on_an_ill_posed_problem():
    problem, J = ij.problems.phillips(48), operators.difference(48, order=2)
    exact, fit = (
        regularize(problem.A, problem.noisy(0.01), penalty=J, engine=name)
        for name in ("spectral", "matrix-free")
    )
    assert abs(fit.strength - exact.strength) < 3 * fit.strength_std


@pytest.mark.thorough
@pytest.mark.parametrize("rule", [ij.GML(), ij.GCV()], ids=["GML", "GCV"])
def test_conjugate_gradients_choose_several_strengths(rule):
    (A, x, y), penalties = image(), gradient(SHAPE)
    M, grams = matrix(A), np.array([matrix(J).T @ matrix(J) for J in penalties])

    def criterion(y, log_strengths):
        K = np.tensordot(np.exp(log_strengths), grams, 1)
        if isinstance(rule, ij.GML):
            return likelihood(M, y.ravel(), K)
        _, dof, noise, *_ = tikhonov(M, y.ravel(), K)
        return np.log(noise**2 / (y.size - dof))

    @quick
    def run(y):
        fit = ij.regularize(A, y, penalty=penalties, strength=rule, engine="matrix-free")
        return fit, fit.curve(fit.strength[None] * np.exp(path)).criterion

    path = np.linspace([0, 0], [2, -1], 5)
    fit, curve = run(y)
    best = scipy.optimize.minimize(lambda u: criterion(y, u), np.zeros(2), method="Nelder-Mead")
    assert fit.success
    assert (abs(fit.strength - np.exp(best.x)) < 4 * fit.strength_std).all()
    assert (fit.strength_std < 0.15 * fit.strength).all()
    expected = np.array([criterion(y, np.log(fit.strength) + step) for step in path])
    close(curve - curve[0], expected - expected[0], 0.1)

    # Along the rows these data have only the highest frequency, which no smooth prior explains.
    fit = run(np.asarray(A @ (x[:, :1] * np.ones(SHAPE))) + (-1.0) ** np.arange(SHAPE[1])[None])[0]
    assert fit.status == ij.Status.STRENGTH_AT_UPPER_END
    assert np.ptp(fit.x, axis=1).max() < 0.01
    for data, status in ((0 * y, ij.Status.NO_SIGNAL), (np.nan * y, ij.Status.NON_FINITE_INPUT)):
        assert run(data)[0].status == status


@pytest.mark.thorough
def test_golub_kahan_agrees_with_the_svd_at_the_chosen_order():
    A, x, y = image()
    exact, *expected = with_deviations(matrix(A), y.ravel())
    fit, *deviations = with_deviations(A, y, engine="matrix-free")
    assert (fit.status, fit.order) == (ij.Status.SUCCESS, exact.order)
    assert fit.order > 0
    assert abs(np.linalg.norm(fit.x - x) / np.linalg.norm(exact.x - x.ravel()) - 1) < 0.05
    assert abs(fit.strength - exact.strength) < 4 * fit.strength_std < 0.5 * exact.strength
    for ours, theirs in zip(deviations, expected, strict=True):
        assert abs(np.mean((ours.ravel() / theirs) ** 2) - 1) < 0.1


def test_the_fft_serves_periodic_convolutions():
    A, _, y = image("periodic")
    kernels = np.array([[1.0], [-1]]), np.array([[1.0, -1]])
    penalties = [operators.convolution(k, SHAPE, boundary="periodic") for k in kernels]
    fit, *deviations = with_deviations(A, y, penalty=penalties)
    check_optimum(fit, deviations, matrix(A), y.ravel(), penalties)


def check_optimum(fit, deviations, A, y, penalties):
    assert fit.success
    grams = np.array([matrix(J).T @ matrix(J) for J in penalties])
    expected = tikhonov(A, y, np.tensordot(fit.strength, grams, 1))
    for ours, theirs in zip((fit.x, fit.dof, fit.noise_std, *deviations), expected, strict=True):
        close(ours.ravel(), np.ravel(theirs), 1e-8)
    for step in 1e-3 * np.eye(len(grams)):
        up, down = (np.tensordot(fit.strength * np.exp(s), grams, 1) for s in (step, -step))
        assert abs(likelihood(A, y, up) - likelihood(A, y, down)) < 1e-9


@pytest.mark.thorough
def test_the_sparse_engine_reorders_and_takes_several_undeclared_penalties(rng):
    shape = (5, 24)
    shuffle = rng.permutation(120)
    penalties = [ij.as_operator(J.to_scipy()[:, shuffle]) for J in gradient(shape)]
    truth = np.cumsum(np.cumsum(rng.standard_normal(shape), axis=0), axis=1)
    y = truth.ravel()[shuffle] + 2 * rng.standard_normal(120)
    A = scipy.sparse.eye_array(120, format="csr")
    options = {"penalty": penalties, "engine": "sparse"}
    fit, *deviations = quick(lambda y: with_deviations.__wrapped__(A, y, **options))(y)
    assert fit._state.solved.kept.engine.layout.bandwidth <= 6
    check_optimum(fit, deviations, np.eye(120), y, penalties)


def test_a_factor_that_fails_ends_the_range(rng):
    n = 20_000
    A, J = operators.identity(n), operators.difference(n, order=2)

    @quick
    def smooth(y):
        fit = ij.regularize(A, y, penalty=J)
        return fit, fit.curve(np.array([1e6, 1e18])).criterion

    fit, criterion = smooth(np.linspace(0, 1, n) + rng.standard_normal(n))
    assert (fit.engine, fit.status) == ("sparse", ij.Status.OUT_OF_DIGITS)
    assert np.abs(fit.x - np.linspace(0, 1, n)).max() < 0.2
    assert np.isfinite(criterion).tolist() == [True, False]


@pytest.mark.parametrize("seed", range(4))
def test_several_strengths_near_the_edge_of_interpolation(seed):
    t, noise = np.linspace(0, 1, 120), np.random.default_rng(seed).standard_normal(120)
    penalties, chirp = [differences(120, 1), differences(120, 2)], np.sin(30 * t**3)
    grams = np.array([J.T @ J for J in penalties])
    for A, level in ((np.eye(120), 1e-3), (np.tri(120), 0.03)):
        y = A @ chirp + level * noise
        fit = regularize(A, y, penalty=penalties)
        assert fit.status in (ij.Status.SUCCESS, ij.Status.STRENGTH_AT_LOWER_END)
        steps = 0.2 * np.array([[0, 0], [1, -1], [-1, 1], [1, 1], [-1, -1]])
        values = [likelihood(A, y, np.tensordot(fit.strength * np.exp(s), grams, 1)) for s in steps]
        assert np.argmin(values) == (0 if fit.success else 4)


def engine_for(A, strength=1.0, **options):
    y = jax.ShapeDtypeStruct(A.out_shape, jnp.float64)
    return jax.eval_shape(lambda y: ij.regularize(A, y, strength=strength, **options), y).engine


def test_the_engine_follows_structure_and_size():
    shape, kernel = (100, 100), np.ones((15, 15))
    J = operators.stack(gradient(shape))
    assert engine_for(operators.convolution(kernel, shape, boundary="periodic")) == "spectral"
    assert engine_for(operators.identity(shape), penalty=J) == "sparse"
    assert engine_for(operators.convolution(kernel, shape), penalty=J) == "matrix-free"
    assert engine_for(operators.from_function(jnp.cumsum, 10_000)) == "matrix-free"
    assert engine_for(operators.from_function(jnp.cumsum, 100)) == "spectral"
    assert engine_for(operators.identity(10), probes=3) == "matrix-free"
    blur = operators.convolution(kernel, shape)
    assert engine_for(blur, ij.GML(), penalty=gradient(shape)) == "matrix-free"
    with pytest.warns(UserWarning, match="many minutes.*cannot apply TruncatedSVD"):
        assert engine_for(operators.difference(6000), method=ij.TruncatedSVD()) == "spectral"


@pytest.mark.parametrize(
    "penalty",
    [
        operators.difference((4, 5), order=2, axis=1),
        operators.stack([operators.difference((4, 5), order=k + 1, axis=k) for k in range(2)]),
        operators.kron(operators.identity(3), 2.0 * operators.difference(6, order=3)),
        operators.diagonal(np.arange(1.0, 6)) @ operators.difference(6),
        operators.diagonal(np.array([1.0, 0, 2, 0])),
        operators.convolution(np.array([1.0, -2, 1]), 9, boundary="periodic"),
    ],
)
def test_anchors_determine_the_null_space(penalty):
    from invjax.regularization.engines.common._pattern import anchors

    null, found = scipy.linalg.null_space(matrix(penalty)), anchors(penalty, factorize=True)
    assert len(found) == null.shape[1] == np.linalg.matrix_rank(null[found])
