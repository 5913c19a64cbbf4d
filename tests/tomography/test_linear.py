"""The matrix-free projector, against a ray-by-ray NumPy matrix and the phantoms' closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from invjax import tomography as tomo
from tests.oracles import close

SOURCE = {"source_to_axis": 9.0, "source_to_detector": 15.0}
# Along both axes and a diagonal, and in between.
ANGLES = np.array([0, np.pi / 4, np.pi / 2, 0.3, 2.2, 3.9, 5.5])


@pytest.fixture(params=["native", "jax"])
def backend(request, monkeypatch):
    monkeypatch.setenv("INVJAX_BACKEND", request.param)
    return request.param


def scan(kind, angles=ANGLES, center=5.0, spacing=0.8):
    """A small geometry, and the shape of its image."""
    if kind == "parallel":
        return tomo.ParallelBeam(angles, detectors=12, spacing=spacing, center=center), (6, 9)
    if kind == "fan":
        return tomo.FanBeam(angles, detectors=12, spacing=spacing, center=center, **SOURCE), (9, 6)
    panel = {"detectors": (7, 12), "spacing": (1.1 * spacing, spacing), "center": (2.6, center)}
    return tomo.ConeBeam(angles, **panel, **SOURCE), (5, 6, 7)


def joseph(geometry, shape, size):
    """The matrix, from each ray's two ends in space."""
    volume, rows = (1, *shape)[-3:], []
    heights = [0.0]
    if len(shape) == 3:
        heights = (geometry.center_row - np.arange(geometry.shape[1])) * geometry.row_spacing
    for angle, z, k in itertools.product(geometry.angles, heights, range(geometry.shape[-1])):
        e, v = np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0]])
        point, direction = (k - geometry.center) * geometry.spacing * e + [0, 0, z], v
        if hasattr(geometry, "source_to_axis"):
            point, direction = -geometry.source_to_axis * v, geometry.source_to_detector * v + point
        # In indices: (slice, row, column).
        point = point[::-1] * [-1, -1, 1] / size + (np.array(volume) - 1) / 2
        direction = direction[::-1] * [-1, -1, 1]
        axis = 1 if abs(direction[1]) > abs(direction[2]) * (1 - 1e-9) else 2
        row = np.zeros(volume)
        for line in range(volume[axis]):
            at = point + direction * (line - point[axis]) / direction[axis]
            hats = [
                np.maximum(1 - abs(np.arange(n) - p), 0) for n, p in zip(volume, at, strict=True)
            ]
            row += np.einsum("i,j,k", *hats)
        rows.append(row.ravel() * size * np.linalg.norm(direction) / abs(direction[axis]))
    return np.array(rows)


@pytest.mark.parametrize("kind", ["parallel", "fan", "cone"])
def test_both_directions_match_the_matrix_alone_and_in_a_batch(backend, kind, rng):
    geometry, shape = scan(kind)
    A, matrix = (
        tomo.projector(geometry, shape, pixel_size=0.7, model="linear"),
        joseph(geometry, shape, 0.7),
    )
    for dtype, tolerance in ((np.float64, 1e-12), (np.float32, 1e-5)):
        for operator, dense in ((A, matrix), (A.T, matrix.T)):
            x = rng.normal(size=(11, *operator.in_shape)).astype(dtype)
            got = jax.vmap(operator.apply)(x)
            assert got.dtype == dtype
            close(got.reshape(11, -1), x.reshape(11, -1) @ dense.T, tolerance)
    close((A.T @ np.ones(A.out_shape)).ravel(), matrix.sum(axis=0), 1e-12)
    close((A @ np.ones(shape)).ravel(), matrix.sum(axis=1), 1e-12)


@pytest.mark.parametrize("kind", ["parallel", "fan", "cone"])
@given(st.floats(-3, 3), st.floats(0, 11), st.floats(-1.3, 1), st.floats(-0.5, 0.1))
def test_any_spacing_matches_the_matrix(kind, angle, center, log_spacing, log_size):
    geometry, shape = scan(kind, [angle], center, 10**log_spacing)
    A = tomo.projector(geometry, shape, pixel_size=10**log_size, model="linear")
    matrix, rng = joseph(geometry, shape, 10**log_size), np.random.default_rng(0)
    x, y = rng.random(A.in_shape), rng.random(A.out_shape)
    close((A @ x).ravel(), matrix @ x.ravel(), 1e-10)
    close((A.T @ y).ravel(), matrix.T @ y.ravel(), 1e-10)


LARGE = {
    "parallel": (tomo.ParallelBeam(ANGLES, detectors=640, center=300.2), (140, 530)),
    "fan": (
        tomo.FanBeam(ANGLES, detectors=500, spacing=2, source_to_axis=500, source_to_detector=900),
        (530, 140),
    ),
    "cone": (
        tomo.ConeBeam(ANGLES, detectors=(50, 90), source_to_axis=70, source_to_detector=90),
        (37, 70, 45),
    ),
}


def test_a_ray_through_a_voxels_centre_gives_it_its_own_weight(backend, rng):
    A = tomo.projector(*LARGE["cone"], model="linear")
    x, y = rng.normal(size=(2, *A.in_shape)), rng.normal(size=(2, *A.out_shape))
    close(np.vdot(jax.vmap(A.T.apply)(y), x), np.vdot(jax.vmap(A.apply)(x), y), 1e-11)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", LARGE)
def test_the_backends_agree_across_many_tiles(kind, monkeypatch, rng):
    A = tomo.projector(*LARGE[kind], model="linear")
    x, y = rng.normal(size=(2, *A.in_shape)), rng.normal(size=(2, *A.out_shape))

    def products(x, y):
        return A @ x[0], A.T @ y[0], jax.vmap(A.apply)(x), jax.vmap(A.T.apply)(y)

    native, single = products(x, y), products(x.astype("f4"), y.astype("f4"))
    assert ij.adjoint_test(A) < 1e-13
    with monkeypatch.context() as patch:
        patch.setenv("INVJAX_BACKEND", "jax")
        forward, back = jax.vmap(A.apply)(x), jax.vmap(A.T.apply)(y)
    close(native, (forward[0], back[0], forward, back), 1e-11)
    close(single, native, 1e-4)


@pytest.mark.parametrize("kind", ["parallel", "fan", "cone"])
def test_projections_match_the_closed_form(kind):
    angles, source = ANGLES + 0.1, {"source_to_axis": 200, "source_to_detector": 300}
    if kind == "cone":
        phantom = tomo.Phantom([[1, 44, 36, 40, 2, -3, 4, 0.4], [0.5, 15, 9, 12, 10, 5, -14, -1]])
        geometry, shape = tomo.ConeBeam(angles, detectors=(50, 56), spacing=3, **source), (128,) * 3
    else:
        phantom, shape = tomo.shepp_logan(96), (768, 600)
        geometry = tomo.ParallelBeam(angles, detectors=100)
        if kind == "fan":
            geometry = tomo.FanBeam(angles, detectors=160, **source)
    size, exact = 96 / shape[0], phantom.sinogram(geometry)
    A = tomo.projector(geometry, shape, pixel_size=size, model="linear")
    error = A @ phantom.image(shape, pixel_size=size, samples=2) - exact
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(exact)


def test_the_axes_of_a_cone():
    ball = tomo.Phantom([[1, 1, 1, 1, 3, 2, 4, 0]])
    volume = ball.image((11, 11, 11), samples=16)
    assert np.unravel_index(volume.argmax(), volume.shape) == (5 - 4, 5 - 2, 5 + 3)
    close(volume.sum(), 4 * np.pi / 3, 0.02)
    cone = tomo.ConeBeam([0.0], detectors=(21, 21), source_to_axis=98, source_to_detector=200)
    for (view,) in (ball.sinogram(cone), tomo.projector(cone, volume.shape) @ volume):
        assert np.unravel_index(view.argmax(), view.shape) == (10 - 2 * 4, 10 + 2 * 3)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["fan", "cone"])
def test_derivatives_in_the_geometry_match_finite_differences(backend, kind, rng):
    shape = scan(kind)[1]
    at = (ANGLES + 0.1, 5.2, rng.normal(size=shape))
    direction = (rng.normal(size=ANGLES.size), 0.7, rng.normal(size=shape))

    def loss(at):
        A = tomo.projector(scan(kind, *at[:2])[0], shape, model="linear")
        return jnp.sum(jnp.sin(A.T @ (A @ at[2]) / 20))

    ahead, behind = (
        loss(jax.tree.map(lambda a, d, step=step: a + step * d, at, direction))
        for step in (1e-7, -1e-7)
    )
    gradient = jax.jit(jax.grad(loss))(at)
    close(sum(map(np.vdot, gradient, direction)), (ahead - behind) / 2e-7, 1e-6)


def test_a_geometry_is_calibrated_by_gradient():
    angles, phantom = np.arange(12) * np.pi / 12, tomo.shepp_logan(64)
    wobble = 0.02 * np.sin(np.arange(12.0))
    image = phantom.image((64, 64))

    def predict(unknown):
        geometry = tomo.ParallelBeam(angles + unknown[1:] / 20, detectors=70, center=unknown[0])
        return tomo.projector(geometry, (64, 64), model="linear") @ image

    truth = np.append(35.7, 20 * wobble)
    y = predict(truth)
    loss = jax.jit(jax.value_and_grad(lambda unknown: jnp.sum((predict(unknown) - y) ** 2)))
    found = scipy.optimize.minimize(
        loss, np.append(34.5, np.zeros(12)), jac=True, method="L-BFGS-B"
    )
    assert np.abs(found.x - truth).max() < 0.01


def test_a_bad_item_of_a_batch_touches_no_other():
    def project(center):
        geometry, shape = scan("fan", center=center)
        A = tomo.projector(geometry, shape, model="linear")
        return A @ jnp.ones(shape), A.T @ jnp.ones(geometry.shape)

    for batch, alone in zip(jax.vmap(project)(jnp.array([5.0, np.nan])), project(5.0), strict=True):
        close(batch[0], alone)
        assert np.isnan(batch[1]).all()
    A = tomo.projector(*scan("fan"), model="linear")
    images = jnp.ones((4, *A.in_shape)).at[1].set(np.nan)
    close(jax.vmap(A.apply)(images)[2], A @ images[2])


def test_one_slice_of_a_cone_is_a_fan(rng):
    cone = tomo.ConeBeam([0.4], detectors=(1, 12), **SOURCE)
    fan, x = tomo.FanBeam([0.4], detectors=12, **SOURCE), rng.random((5, 6))
    close(
        (tomo.projector(cone, (1, 5, 6)) @ x[None])[:, 0],
        tomo.projector(fan, (5, 6), model="linear") @ x,
    )


def test_the_gradient_of_a_product_needs_memory_for_one_view_only():
    def memory(views):
        def loss(center, x):
            geometry = tomo.ParallelBeam(np.linspace(0, 3, views), detectors=128, center=center)
            return jnp.sum((tomo.projector(geometry, x.shape, model="linear") @ x) ** 2)

        program = jax.jit(jax.grad(loss)).lower(60.0, np.ones((128, 128))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(200) - memory(100) < 100 * 128 * 8 * 20  # a view's working arrays have 128 x 128


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_the_cpu_gets_the_kernel(platform):
    A = tomo.projector(*scan("cone"))
    traced = jax.jit(lambda x: A.T @ (A @ x)).trace(np.ones(A.in_shape, "float32"))
    program = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("custom_call @invjax_project" in program) == (platform == "cpu")


@pytest.mark.thorough
def test_regularize_and_an_estimator_match_dense_algebra(rng):
    geometry, shape = scan("cone")
    A, matrix, y = (
        tomo.projector(geometry, shape),
        joseph(geometry, shape, 1),
        rng.random(geometry.shape),
    )
    gain = np.linalg.solve(matrix.T @ matrix + 3 * np.eye(A.in_size), matrix.T)
    close(
        ij.regularize(A, y, penalty=ij.operators.identity(shape), strength=3.0).x.ravel(),
        gain @ y.ravel(),
        1e-6,
    )
    ridge = ij.Estimator(
        lambda x, y, A: jnp.sum((A @ x - y) ** 2) + 3 * jnp.sum(x**2), np.zeros(shape)
    )
    u = ridge.uncertainty(y, ij.noise.Gaussian(std=1.0), A)
    close(u.x.ravel(), gain @ y.ravel(), 1e-6)
    close(u.std().ravel(), np.linalg.norm(gain, axis=1), 1e-6)


CONE = scan("cone")[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tomo.projector(CONE, (4, 4)), "slices, rows, columns"),
        (lambda: tomo.projector(CONE, (4, 4, 4), model="strip"), 'takes model="linear"'),
        (lambda: tomo.projector(CONE, (4, 4, 4), strip_width=1), "strip_width"),
        (lambda: tomo.projector(CONE, (4, 20, 20)), "pass through"),
        (lambda: tomo.projector(CONE, (4, 4, 4), pixel_size=1e-12), "same unit"),
        (lambda: tomo.projector(CONE, (10**4,) * 3, pixel_size=1e-3), "GB"),
        (lambda: tomo.projector(*scan("cone", center=90)), "misses"),
        (lambda: tomo.projector(*scan("parallel", center=-20), model="linear"), "misses"),
        (
            lambda: tomo.projector(
                tomo.ConeBeam([0], detectors=(4, 4), center=(40, 2), **SOURCE), (4, 4, 4)
            ),
            "misses",
        ),
        (lambda: tomo.projector(scan("parallel")[0], (10**6, 10**6)), 'model="linear"'),
        (lambda: tomo.projector(CONE, (4, 4, 4)).to_sparse(), "stores no rows"),
        (lambda: tomo.ConeBeam([0], detectors=4, **SOURCE), "rows, columns"),
        (lambda: tomo.ConeBeam([0], detectors=(4, 4), spacing=(1, 1, 1), **SOURCE), "spacing"),
        (lambda: tomo.ConeBeam([0], detectors=(4, 4), center=(np.inf, 1), **SOURCE), "center"),
        (lambda: tomo.shepp_logan(4).sinogram(CONE), "dimensions=3"),
        (lambda: jax.jit(lambda c: tomo.projector(*scan("fan", center=c)))(5.0), "traced"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        call()
