"""A user's own penalty, noise model and solver, beside the built-in ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import invjax as ij
from invjax._core import structure
from invjax.penalties import L1, Penalty, Smoothness

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The residuals are serially")]
M, N = 40, 12
GRID = np.linspace(0, 1, N)
A = np.exp(-((np.linspace(0, 1, M)[:, None] - GRID[None]) ** 2) / 0.02)
D = np.diff(np.eye(N), axis=0)
TRUTH = np.exp(-((GRID - 0.4) ** 2) / 0.03)
NOISE = np.random.default_rng(0).normal(size=M)
Y = A @ TRUTH + 0.05 * NOISE


def steps(fit):
    return int(fit._state.solved.point.steps)


class Lasso(Penalty):
    def value(self, z):
        return jnp.sum(jnp.abs(z))

    def prox(self, z, step):
        return jnp.sign(z) * jnp.maximum(jnp.abs(z) - step, 0)


@pytest.mark.thorough
def test_a_copy_of_the_lasso_takes_the_same_steps_whatever_the_units_of_its_columns(rng):
    design = rng.normal(size=(M, N)) * np.logspace(-2, 2, N)[None]
    y = design[:, 4:7].sum(axis=1) + 0.1 * NOISE
    own, ours = (ij.regularize(design, y, penalty=p, strength=2.0) for p in (Lasso(), L1()))
    assert_allclose(own.x, ours.x, atol=1e-10)
    assert steps(own) == steps(ours)
    assert_allclose(own.dof, ours.dof, rtol=1e-6)


class Slopes(Penalty):
    # These fields have the names of hooks, as those of a class from before the hooks might.
    homogeneity: jax.Array
    is_separable: float

    def transform(self, x):
        return jnp.diff(x)

    def value(self, z):
        return self.is_separable * jnp.sum(self.homogeneity * z**2)


def test_a_copy_of_smoothness_has_the_likelihood_and_the_posterior():
    own, ours = (
        ij.regularize(A, Y, penalty=p) for p in (Slopes(np.ones(N - 1), 1.0), Smoothness())
    )
    assert (type(own.rule), own.engine) == (ij.GML, ours.engine)
    assert_allclose(own.strength, ours.strength, rtol=1e-8)
    assert_allclose(own.std(), ours.std(), rtol=1e-8)
    weights = np.linspace(1, 5, N - 1)
    x = ij.regularize(A, Y, penalty=Slopes(weights, 2.0), strength=0.1).x
    assert_allclose(x, np.linalg.solve(A.T @ A + 0.2 * D.T * weights[None] @ D, A.T @ Y), atol=1e-9)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (lambda z: jnp.vdot(z, z).real, True),
        (lambda z: z @ z / 2, True),
        (lambda z: jnp.linalg.norm(z) ** 2, True),
        (lambda z: jnp.mean(jnp.abs(GRID * z) ** 2), True),
        (lambda z: sum(jnp.square(part).sum() for part in (z, 2 * z)), True),
        (lambda z: jnp.sum(z) ** 2, False),
        (lambda z: jnp.sum((z - 1) ** 2), False),
        (lambda z: jnp.sum(z**2) + 1, False),
        (lambda z: jnp.sum(z * z[::-1]), False),
        (lambda z: jnp.sum(jnp.outer(z, z)), False),
        (lambda z: jnp.sum(z.reshape(-1, 1) * z.reshape(1, -1)), False),
        (lambda z: jnp.sum(jnp.where(jnp.abs(z) < 1e9, z**2, jnp.abs(z))), False),
        (lambda z: jnp.sum(z**2) ** 2, False),
        (lambda z: jnp.sum(z * jnp.abs(z)), False),
        (lambda z: 1 / jnp.sum(z**2), False),
    ],
)
def test_only_a_weighted_sum_of_squares_is_taken_for_one(value, expected):
    assert structure.is_sum_of_squares(value, GRID) == expected


def test_a_prox_that_ties_entries_together_is_not_taken_for_separable():
    def group(z, step):
        return z * jnp.maximum(1 - step / jnp.linalg.norm(z), 0)

    assert structure.is_entrywise(Lasso().prox, GRID, GRID)
    assert not structure.is_entrywise(group, GRID, GRID)


class Shot(ij.noise.Noise):
    """Only the three methods that every noise model has."""

    variance: str = "a field with the name of a hook"

    def root(self, mean):
        return lambda z: jnp.sqrt(mean.ravel()) * z

    def draw(self, mean, key):
        return jax.random.poisson(key, mean.ravel()).astype(mean.dtype)

    def check(self, mean):
        return jnp.all(mean >= 0)


@pytest.mark.thorough
def test_a_copy_of_poisson_gives_the_same_fit_and_error_bars(rng):
    counts = rng.poisson(8 * A @ TRUTH + 0.2)
    assert (counts == 0).any()
    options = {"penalty": D, "background": 0.2}
    own, ours = (ij.regularize(A, counts, noise=n, **options) for n in (Shot(), ij.noise.Poisson()))
    assert_allclose(own.strength, ours.strength, rtol=1e-5)
    assert_allclose(own.x, ours.x, atol=1e-5)
    assert steps(own) == steps(ours)
    assert_allclose(own.residual_norm**2, 2 * scipy.special.kl_div(counts, own.fitted).sum())
    assert_allclose(own.std(probes=20), ours.std(probes=20), rtol=1e-4)


def minimum(objective):
    options = {"gtol": 1e-10, "maxiter": 5000}
    return scipy.optimize.minimize(
        objective, TRUTH, method="BFGS", jac="3-point", options=options
    ).x


def test_robust_noise_leaves_outliers_alone():
    y, noise = Y + 3.0 * (np.arange(M) % 9 == 4), ij.noise.Huber(0.05)
    fit = ij.regularize(A, y, penalty=D, noise=noise)

    def objective(x):
        return 2 * scipy.special.huber(1.345, (y - A @ x) / 0.05).sum() + t * np.sum((D @ x) ** 2)

    t = float(fit.strength)
    assert_allclose(fit.x, minimum(objective), atol=1e-5)
    error, plain = (np.linalg.norm(f.x - TRUTH) for f in (fit, ij.regularize(A, y, penalty=D)))
    assert error < plain / 3
    assert 0.7 < fit.noise_std < 1.4


def test_laplace_noise_gives_the_least_absolute_residuals():
    fit = ij.regularize(A, Y, penalty=D, noise=ij.noise.Laplace(0.05), strength=0.0)
    eye = np.eye(M)
    least = scipy.optimize.linprog(
        np.r_[np.zeros(N), np.ones(M)],
        np.block([[A, -eye], [-A, -eye]]),
        np.r_[Y, -Y],
        bounds=(None, None),
    )
    assert np.abs(fit.residual).sum() < 1.01 * least.fun


def test_counts_with_read_noise_may_be_negative(rng):
    y = rng.poisson(30 * A @ TRUTH) + 2 * NOISE
    noise = ij.noise.Poisson() + ij.noise.Gaussian(std=2.0)
    fit = ij.regularize(A, y, penalty=D, noise=noise, strength=0.01)
    assert y.min() < 0 and fit.x.min() >= 0
    # Each residual is weighted by the inverse of its variance, which is the mean plus 4.
    score = A.T @ ((np.maximum(y, -4) - fit.fitted) / (fit.fitted + 4)) - 0.01 * D.T @ D @ fit.x
    assert_allclose(np.where(fit.x > 0, score, np.maximum(score, 0)), 0, atol=1e-7)


def test_normal_noise_is_weights_with_a_known_level():
    std = np.linspace(0.03, 0.1, M)
    fit = ij.regularize(A, Y, penalty=D, noise=ij.noise.Gaussian(std), strength=9.0)
    inverse = np.linalg.inv(A.T / std[None] ** 2 @ A + 9 * D.T @ D)
    assert_allclose(fit.x, inverse @ A.T @ (Y / std**2), atol=1e-9)
    assert_allclose(fit.std(), np.diag(inverse) ** 0.5, rtol=1e-8)


class Descent(ij.regularization.Solver):
    steps: jax.Array

    def solve(self, objective, start):
        size = 1 / jnp.linalg.eigvalsh(jax.hessian(objective.smooth)(start.x))[-1]

        def step(_, x):
            return objective.prox(x - size * jax.grad(objective.smooth)(x), size)

        return start._replace(x=jax.lax.fori_loop(0, self.steps, step, start.x))


def test_a_users_solver_is_certified_and_differentiated(rng):
    @jax.jit
    def solve(y, solver):
        def total(y):
            fit = ij.regularize(A, y, penalty=L1(), strength=0.5, upper=0.9, solver=solver)
            return GRID @ fit.x, fit.status

        return jax.value_and_grad(total, has_aux=True)(y)

    (_, status), gradient = solve(Y, Descent(jnp.asarray(20_000)))
    move = rng.normal(size=M)
    low, high = (solve(Y + h * move, Descent(jnp.asarray(20_000)))[0][0] for h in (-1e-5, 1e-5))
    assert status == ij.Status.SUCCESS
    assert_allclose(gradient @ move, (high - low) / 2e-5, rtol=1e-3)
    assert solve(Y, Descent(jnp.asarray(3)))[0][1] == ij.Status.NOT_STATIONARY
