"""Fourier transforms with coils and off the grid, against the direct sum."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import invjax as ij
from invjax import operators as op
from tests.oracles import close

RNG = np.random.default_rng(3)
SHAPE = (5, 6)


def draw(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


MAPS, POINTS = draw(3, *SHAPE), RNG.uniform(-0.5, 0.5, (20, 2))
LINES = np.array([1, 0, 1, 1, 0], bool)[:, None]


def direct(points, shape):
    cells = np.indices(shape).reshape(len(shape), -1)
    return jnp.exp(-2j * np.pi * (points @ cells)) / np.prod(shape) ** 0.5


def with_coils(points, maps):
    return (direct(points, SHAPE)[None] * maps.reshape(len(maps), 1, -1)).reshape(-1, maps[0].size)


def lines_as_points():
    grid = np.stack(np.meshgrid(*map(np.fft.fftfreq, SHAPE), indexing="ij"), axis=-1)
    return grid[LINES[:, 0]].reshape(-1, 2)


@pytest.mark.parametrize(("shape", "dtype"), [((9,), "d"), ((40, 51), "f"), ((4, 3, 5), "f")])
def test_points_give_the_direct_sum(shape, dtype):
    points = np.append(
        RNG.uniform(-0.5, 0.5, (30, len(shape))), [[0.5], [-0.5]] * np.ones(len(shape)), 0
    )
    points, number = points.astype(dtype), np.promote_types(dtype, "F")
    A, matrix = op.fourier(shape, points=points), np.asarray(direct(points.astype("d"), shape))
    x, y = draw(*shape).astype(number), draw(32).astype(number)
    with jax.numpy_dtype_promotion("strict"):
        forward, back = A @ x, jax.jit(lambda y: A.H @ y)(y)
    assert forward.dtype == back.dtype == number
    tolerance = 1e-4 if dtype == "f" else 1e-10
    np.testing.assert_allclose(forward, matrix @ x.ravel(), atol=tolerance)
    np.testing.assert_allclose(back.ravel(), y @ matrix.conj(), atol=tolerance)


@pytest.mark.parametrize(
    "sampling", [{"mask": LINES}, {"points": lines_as_points()}], ids=["mask", "points"]
)
def test_coils_on_lines_are_their_matrix(sampling):
    A = op.fourier(SHAPE, coils=MAPS, **sampling)
    assert A.out_shape == (3, 18)
    both = jax.jit(lambda A: (A.to_dense(), A.T.to_dense().T))(A)
    np.testing.assert_allclose(both, [with_coils(lines_as_points(), MAPS)] * 2, atol=1e-10)
    ij.adjoint_test(A)


def test_coils_alone_keep_the_shape_and_integer_maps_follow_the_input():
    x = RNG.normal(size=SHAPE).astype("f")
    y = op.fourier(SHAPE, coils=np.ones((2, *SHAPE), int)) @ x
    assert y.dtype == np.complex64
    np.testing.assert_allclose(y, [np.fft.fft2(x, norm="ortho")] * 2, atol=1e-5)


def test_derivatives_in_points_and_coils_are_those_of_the_direct_sum():
    x, y, change = draw(*SHAPE), draw(3, 20), RNG.normal(size=POINTS.shape)

    def ours(points, maps):
        A = op.fourier(SHAPE, points=points, coils=maps)
        return jnp.sum(jnp.abs(A.H @ (A @ x - y)) ** 2)

    def dense(points, maps):
        matrix = with_coils(points, maps)
        return jnp.sum(jnp.abs(matrix.conj().T @ (matrix @ x.ravel() - y.ravel())) ** 2)

    def derivatives(loss):
        gradient = lambda points: jax.grad(loss, (0, 1))(points, MAPS)  # noqa: E731
        return jax.tree.leaves(jax.jit(lambda: jax.jvp(gradient, (POINTS,), (change,)))())

    for found, expected in zip(derivatives(ours), derivatives(dense), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


def test_each_item_of_a_batch_may_have_its_own_points():
    points, x = np.stack([POINTS, -POINTS, np.nan * POINTS]), draw(*SHAPE)
    found = jax.jit(jax.vmap(lambda points: op.fourier(SHAPE, points=points) @ x))(points)
    np.testing.assert_allclose(found, [direct(k, SHAPE) @ x.ravel() for k in points], atol=1e-10)


def test_a_covariance_of_the_coils_gives_generalized_least_squares():
    mixing, y = draw(3, 3), draw(3, 18)
    covariance, matrix = mixing @ mixing.conj().T, np.asarray(with_coils(lines_as_points(), MAPS))
    back = matrix.conj().T @ np.kron(np.linalg.inv(covariance), np.eye(18))
    expected = np.linalg.solve(back @ matrix + 0.3 * np.eye(30), back @ y.ravel())
    A = op.fourier(SHAPE, mask=LINES, coils=MAPS)
    fit = ij.regularize(A, y, covariance=covariance, strength=0.3)
    np.testing.assert_allclose(fit.x.ravel(), expected, atol=1e-8)


def test_a_covariance_finds_its_axis_or_is_told_it():
    covariance, y = np.array([[2.0, 1], [1, 3]]), RNG.normal(size=(2, 3, 2))
    inverse = np.linalg.inv(np.linalg.cholesky(covariance))

    def white(y, covariance):
        return op.whiten(op.identity(y.shape), y, covariance=covariance).y

    close(white(y[0], covariance), y[0] @ inverse.T)
    close(white(y, covariance.reshape(1, 1, 2, 1, 1, 2)), y @ inverse.T)
    with pytest.raises(ValueError, match=r"several axes.*\(1, 1, 2, 1, 1, 2\)"):
        white(y, covariance)
    with pytest.raises(ValueError, match="along one axis"):
        white(y, np.eye(4))
    with pytest.raises(ValueError, match="Hermitian"):
        ij.iterate(op.fourier((3, 2)), y[0], ij.CGLS(), covariance=covariance + 1j)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coils": MAPS[0]}, r"coils has shape \(5, 6\)"),
        ({"coils": MAPS.transpose(1, 2, 0)}, "first axis for the coils"),
        ({"coils": MAPS * np.nan}, "coils must be finite"),
        ({"mask": LINES[:, 0]}, "must broadcast"),
        ({"mask": LINES, "points": POINTS}, "not both"),
        ({"points": POINTS.T}, r"shape \(samples, 2\)"),
        ({"points": [[0, 0], [0.1, 3.1]]}, r"cycles a pixel, but points\[1, 1\] is 3.1"),
        ({"points": POINTS * np.nan}, "points must be finite"),
        ({"points": POINTS + 0j}, "points is complex"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        op.fourier(SHAPE, **options)


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "nufftax", None)
    with pytest.raises(ImportError, match="pip install nufftax"):
        op.fourier(SHAPE, points=POINTS)


def test_no_point_is_wrong_for_lying_within_rounding_of_a_node():
    rng, shape = np.random.default_rng(0), (40, 51)
    nodes = rng.integers(0, [81, 109], (20_000, 2)) / [80, 108] - 0.5
    points = (nodes + rng.uniform(-4e-7, 4e-7, nodes.shape)).astype("f")
    rows, columns = (np.asarray(direct(points[:, [i]].astype("d"), (shape[i],))) for i in (0, 1))
    x = rng.normal(size=shape).astype("f")
    expected = np.sum(rows @ x * columns, axis=1)
    np.testing.assert_allclose(op.fourier(shape, points=points) @ x, expected, atol=2e-4)
