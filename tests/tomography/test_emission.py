"""Unevenly spaced detectors and `emission`, against closed forms."""

import jax
import numpy as np
import pytest
import scipy.ndimage

import invjax as ij
from invjax import tomography as tomo
from tests.oracles import central_difference, close

pytestmark = pytest.mark.filterwarnings("error::invjax.ModelWarning")

ANGLES, SHAPE, PIXEL = np.arange(60) * np.pi / 60, (48, 56), 4.0
# The chords of a ring, with two missing, and the axis off their middle.
POSITIONS = np.delete(150 * np.sin(np.linspace(-1.1, 1.0, 90)), [30, 31])
RING = tomo.ParallelBeam(ANGLES, detectors=POSITIONS)
SCANS = {
    "ring": RING,
    "fan": tomo.FanBeam(
        2 * ANGLES, detectors=2 * POSITIONS, source_to_axis=400, source_to_detector=800
    ),
    "even": tomo.ParallelBeam(ANGLES, detectors=70, spacing=3.0),
    "wide": tomo.ParallelBeam(ANGLES, detectors=40, spacing=6.0),
}
BODY = tomo.Phantom([[1.0, 85, 65, 5, -4, 0.3]])
ACTIVITY = tomo.Phantom([[1.0, 70, 50, 5, -4, 0.3], [2.0, 20, 20, 30, 10, 0]])
X, MU = ACTIVITY.image(SHAPE, pixel_size=PIXEL), 0.0096 * BODY.image(SHAPE, pixel_size=PIXEL)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("model", ["strip", "line", "linear"])
@pytest.mark.parametrize("name", ["ring", "fan"])
def test_a_projector_onto_uneven_detectors(name, model):
    A = tomo.projector(SCANS[name], SHAPE, pixel_size=PIXEL, model=model)
    assert error(A @ X, ACTIVITY.sinogram(SCANS[name])) < 0.025
    assert ij.adjoint_test(A) < 1e-12


def test_uneven_detectors_are_rows_of_an_even_scan():
    even, kept = tomo.ParallelBeam(ANGLES[:9], detectors=40, center=17.5), np.r_[0:9, 12:30, 33:40]
    positions = np.arange(40) - 17.5
    uneven = tomo.ParallelBeam(ANGLES[:9], detectors=positions[kept])
    whole, part = (tomo.projector(g, SHAPE, pixel_size=0.6) @ X for g in (even, uneven))
    close(part, whole[:, kept])
    close(ACTIVITY.sinogram(uneven), ACTIVITY.sinogram(even)[:, kept])
    assert tomo.ParallelBeam(ANGLES, detectors=positions).center == 17.5


def test_fbp_takes_uneven_detectors():
    flat = scipy.ndimage.maximum_filter(X, 5) == scipy.ndimage.minimum_filter(X, 5)
    uneven, even = (
        (tomo.fbp(g, ACTIVITY.sinogram(g), SHAPE, pixel_size=PIXEL) - X)[flat & (X > 0)]
        for g in (RING, tomo.ParallelBeam(ANGLES, detectors=76, spacing=3.5))
    )
    assert abs(uneven.mean()) < 0.003
    assert np.abs(uneven).max() < np.abs(even).max()  # Both have the streaks of 60 views.


@pytest.mark.parametrize("name", SCANS)
def test_attenuation_and_efficiencies(name, rng):
    geometry = SCANS[name]
    efficiency = rng.uniform(0.5, 1.5, geometry.shape) * (rng.random(geometry.shape) > 0.2)
    A = tomo.emission(geometry, SHAPE, pixel_size=PIXEL, attenuation=MU, efficiency=efficiency)
    exact = efficiency * np.exp(-0.0096 * BODY.sinogram(geometry)) * ACTIVITY.sinogram(geometry)
    assert error(A @ X, exact) < 0.04 and abs((A @ X).sum() / exact.sum() - 1) < 0.005


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_mean_rounds_below_zero(dtype, rng):
    """These rays pass through the centres of pixels, where a neighbour's weight is just about 0."""
    angles, source = np.arange(24) * np.pi / 12, {"source_to_axis": 70, "source_to_detector": 140}
    for geometry in (
        tomo.ParallelBeam(angles, detectors=33, spacing=0.7),
        tomo.FanBeam(angles, detectors=33, spacing=1.4, **source),
    ):
        A = tomo.emission(geometry, (25, 25), pixel_size=0.7)
        for B in (A, A.T):
            spots = (rng.random((16, *B.in_shape)) < 0.03).astype(dtype)
            assert np.min([B @ x for x in spots]) == 0
            assert np.min(np.asarray(jax.vmap(B.apply)(spots))) == 0


def test_the_resolution_is_a_full_width_at_half_maximum():
    sharp, blurred = (tomo.emission(RING, SHAPE, pixel_size=PIXEL, resolution=r) for r in (0, 9.0))
    close(
        blurred @ X, sharp @ scipy.ndimage.gaussian_filter(X, 9 / 2.35482 / PIXEL, truncate=9), 1e-5
    )
    close(sharp @ X, tomo.emission(RING, SHAPE, pixel_size=PIXEL) @ X)
    assert (blurred @ np.float32(X)).dtype == np.float32 and (blurred @ X).min() >= 0


def test_a_stack_has_a_sinogram_for_each_slice(rng):
    x, mu, norm = np.stack([X, 0 * X, 2 * X]), np.stack([MU, MU, MU / 2]), rng.random(RING.shape)

    def scanner(mu, **options):
        options = {"pixel_size": PIXEL, "resolution": 5.0} | options
        return tomo.emission(RING, mu.shape, attenuation=mu, efficiency=norm, **options)

    close(scanner(mu) @ x, jax.vmap(lambda mu, x: scanner(mu) @ x)(mu, x))
    across = scanner(mu, pixel_size=(10, 4, 4), resolution=(10, 5, 5))
    # Half a width from its middle a Gaussian is 1/2, and a whole width from it 1/16.
    shares = np.array([[1, 2**-4, 2**-16], [2**-4, 1, 2**-4], [2**-16, 2**-4, 1]])
    close(across @ x, scanner(mu) @ np.tensordot(shares / shares.sum(0)[None], x, 1))
    assert ij.adjoint_test(across) < 1e-12


@pytest.mark.slow
def test_a_reconstruction_is_differentiable_in_the_physics(rng):
    y = np.asarray(ACTIVITY.sinogram(RING))

    @jax.jit
    @jax.value_and_grad
    def loss(physics):
        A = tomo.emission(RING, SHAPE, pixel_size=PIXEL, **physics)
        return (ij.iterate(A, y, ij.MLEM(background=0.5, subsets=3), max_steps=1).x ** 2).sum()

    at = {"attenuation": MU, "efficiency": rng.uniform(1, 2, y.shape), "resolution": np.array(4.5)}
    for name in at:
        direction = {key: (key == name) * rng.random(a.shape) for key, a in at.items()}
        expected = central_difference(lambda at: loss(at)[0], at, direction)
        close(np.vdot(loss(at)[1][name], direction[name]), expected, 1e-5)
    assert np.isnan(loss(at | {"resolution": np.array(-1.0)})[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attenuation": np.ones(RING.shape)}, "attenuation has shape.*belong in efficiency"),
        ({"attenuation": 1000 * MU}, "unit looks wrong"),
        ({"attenuation": 1e5 * MU - 1000}, "Hounsfield"),
        ({"attenuation": MU * np.nan}, "finite"),
        ({"efficiency": np.ones(RING.shape).T}, "efficiency has shape"),
        ({"efficiency": -1.0}, "at least 0"),
        ({"efficiency": 0.0}, "0 everywhere"),
        ({"resolution": -1.0}, "resolution must be"),
        ({"resolution": 450.0}, "unit of pixel_size"),
        ({"resolution": (1, 2, 3)}, "each axis"),
    ],
)
def test_bad_physics_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tomo.emission(RING, SHAPE, pixel_size=PIXEL, **options)


@pytest.mark.parametrize("factor", [10, 0.001])
def test_attenuation_in_another_unit_is_doubted(factor):
    with pytest.warns(ij.ModelWarning, match="unit looks wrong"):
        tomo.emission(RING, SHAPE, pixel_size=PIXEL, attenuation=factor * MU)


def test_bad_positions_are_refused():
    for options, message in [
        ({"detectors": [0, 2, 1, 3]}, r"out of order.*detectors\[2\]"),
        ({"detectors": POSITIONS, "spacing": 2.0}, "Leave those out"),
        ({"detectors": [[0, 1]]}, "positions of 2 or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            tomo.ParallelBeam(ANGLES, **options)
    with pytest.raises(ValueError, match="evenly spaced"):
        tomo.find_center(RING, np.ones(RING.shape))
