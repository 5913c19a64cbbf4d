import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij
from tests.oracles import close
from tests.regularization.support import blur, differences, quick

D = ij.operators.difference(12)
MATRIX_FREE = {"engine": "matrix-free", "rtol": 1e-12}


def tied():
    """A matrix with three singular values, four times each."""
    rng = np.random.default_rng(1)
    A = np.linalg.qr(rng.standard_normal((20, 12)))[0] * np.repeat([1, 0.3, 0.05], 4)
    return A, A @ np.sin(np.linspace(0, 5, 12)) + 0.05 * rng.standard_normal(20)


def along_a_line(A, y, **options):
    """A loss as a function of a step that moves A, y and the weights at once."""
    rng = np.random.default_rng(0)
    dA, dy, dw = (rng.standard_normal(a.shape) for a in (A, y, y))

    def loss(step):
        fit = ij.regularize(
            A + step * dA / 100, y + step * dy / 10, weights=1 + step * dw, **options
        )
        return fit.x[3] + jnp.sum(jnp.log(fit.strength)) + fit.dof + fit.noise_std

    return loss


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (tied(), {}),
        (blur(20, 12), {"penalty": [differences(12, 2), np.eye(12)[:4]]}),
        pytest.param(blur(20, 12), {"penalty": D, "engine": "sparse"}, marks=pytest.mark.thorough),
        (blur(20, 12), {"penalty": D, **MATRIX_FREE}),
        (blur(20, 12), {"order": 1, **MATRIX_FREE}),
        pytest.param(
            blur(20, 12),
            {"penalty": [differences(12, 2), np.eye(12)[:4]], **MATRIX_FREE},
            marks=pytest.mark.thorough,
        ),
    ],
    ids=["tied", "several", "sparse", "conjugate", "krylov", "several by conjugate"],
)
def test_the_gradient_through_a_chosen_strength(problem, options):
    run = quick(jax.value_and_grad(along_a_line(*problem, **options)))
    (up, _), (_, slope), (down, _) = (run(np.asarray(step)) for step in (1e-4, 0.0, -1e-4))
    np.testing.assert_allclose(slope, (up - down) / 2e-4, rtol=1e-5)


def test_the_gradient_through_a_strength_that_the_fft_chose(rng):
    kernel, noise = np.array([1.0, 3, 4, 3, 1]), rng.standard_normal((2, 32))

    def loss(step):
        A = ij.operators.convolution(kernel + step * noise[0, :5], 32, boundary="periodic")
        fit = ij.regularize(A, 9 * np.sin(np.arange(32) * np.pi / 8) + (1 + step) * noise[1])
        assert type(fit._state.solved.kept.engine).__name__ == "Fourier"
        return fit.x[3] + jnp.log(fit.strength) + fit.dof

    run = quick(jax.value_and_grad(loss))
    (up, _), (_, slope), (down, _) = (run(np.asarray(step)) for step in (1e-4, 0.0, -1e-4))
    np.testing.assert_allclose(slope, (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.thorough
def test_the_second_derivative_through_a_chosen_strength():
    slope = jax.grad(along_a_line(*tied(), penalty=differences(12), strength=ij.GCV()))
    run = quick(lambda step: jax.jvp(slope, (step,), (1.0,)))
    (up, _), (_, bend), (down, _) = (run(np.asarray(step)) for step in (1e-4, 0.0, -1e-4))
    np.testing.assert_allclose(bend, (up - down) / 2e-4, rtol=1e-5)


def test_the_hessian_of_a_ridge_solution_at_tied_singular_values():
    A = np.eye(3, 5)

    def by_verb(A, y, t):
        fit = ij.regularize(A, y, strength=t)
        return jnp.sum(fit.x**3) + jnp.sum(fit.std(noise_std=1.0)) + fit.residual_norm

    def by_formula(A, y, t):
        inverse = jnp.linalg.inv(A.T @ A + t * jnp.eye(A.shape[1]))
        x = inverse @ A.T @ y
        return jnp.sum(x**3) + jnp.sum(jnp.diag(inverse) ** 0.5) + jnp.linalg.norm(y - A @ x)

    def hessian(loss):
        return jax.hessian(lambda v: loss(v[4:].reshape(A.shape), v[:3], v[3]))

    point = np.concatenate([[1.0, -2, 0.5, 0.3], A.ravel()])
    close(*quick(lambda v: (hessian(by_verb)(v), hessian(by_formula)(v)))(point), 1e-9)


@pytest.mark.thorough
def test_a_bad_item_leaves_the_gradient_of_the_others_alone():
    A, y = blur(20, 12)

    def loss(A, data, share):
        fits = jax.vmap(lambda y: ij.regularize(A, y, order=0))(data)
        return jnp.sum(share * jnp.nan_to_num(fits.x[:, 3]))

    gradient = quick(jax.grad(loss, (0, 1)))
    with jax.checking_leaks():
        alone = gradient(A, np.stack([y, y, y]), np.array([1.0, 0, 0]))
    mixed = gradient(A, np.stack([y, 0 * y, np.nan * y]), np.full(3, 1e-13))
    close(1e13 * mixed[0], alone[0], 1e-10)
    close(1e13 * mixed[1][0], alone[1][0], 1e-10)
    assert np.isfinite(mixed[1]).all()
