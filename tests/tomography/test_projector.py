import tracemalloc

import numpy as np
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from invjax import tomography as tomo
from tests.oracles import close

SHAPE, PIXEL = (3, 4), 0.7
FAN = {"source_to_axis": 30.0, "source_to_detector": 50.0}


def chords(angle, u, fan):
    """The length of one ray in every pixel, by clipping it to the pixel's two slabs."""
    e, v = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
    point, direction = u * e, v
    if fan:
        point, direction = -FAN["source_to_axis"] * v, FAN["source_to_detector"] * v + u * e
    x = (np.arange(SHAPE[1] + 1) - SHAPE[1] / 2) * PIXEL
    y = (SHAPE[0] / 2 - np.arange(SHAPE[0] + 1)) * PIXEL
    tx, ty = (x - point[0]) / direction[0], (y - point[1]) / direction[1]
    enter = np.maximum.outer(np.minimum(ty[1:], ty[:-1]), np.minimum(tx[1:], tx[:-1]))
    leave = np.minimum.outer(np.maximum(ty[1:], ty[:-1]), np.maximum(tx[1:], tx[:-1]))
    return np.maximum(leave - enter, 0).ravel() * np.linalg.norm(direction)


def matrix(angle, center, fan, **options):
    kind, extra = (tomo.FanBeam, FAN) if fan else (tomo.ParallelBeam, {})
    geometry = kind([angle], detectors=7, spacing=0.6, center=center, **extra)
    return tomo.projector(geometry, SHAPE, pixel_size=PIXEL, **options).to_scipy().toarray()


@given(st.floats(0.01, 1.55), st.integers(0, 3), st.floats(1, 5), st.booleans())
def test_lines_match_clipped_rays(angle, quadrant, center, fan):
    angle += quadrant * np.pi / 2
    expected = [chords(angle, 0.6 * (k - center), fan) for k in range(7)]
    close(matrix(angle, center, fan, model="line"), np.array(expected), 1e-9)


@pytest.mark.parametrize("fan", [False, True])
@pytest.mark.parametrize(("angle", "width"), [(0.02, None), (2.2, 0.1), (4.0, 1.9)])
def test_strips_are_the_mean_of_lines(fan, angle, width):
    half = (width or 0.6) / 2
    expected = [
        scipy.integrate.quad_vec(lambda u: chords(angle, u, fan), u - half, u + half, epsrel=1e-9)[
            0
        ]
        for u in 0.6 * (np.arange(7) - 2.7)
    ]
    close(matrix(angle, 2.7, fan, strip_width=width), np.array(expected) / (2 * half), 1e-8)


@pytest.mark.parametrize("model", ["line", "strip"])
def test_the_axes_and_rays_along_pixel_edges(model, rng):
    image = rng.random((4, 4))
    geometry = tomo.ParallelBeam(np.array([0, 0.5, 1]) * np.pi, detectors=4)
    sums = np.array([image.sum(0), image.sum(1)[::-1], image.sum(0)[::-1]])
    close(tomo.projector(geometry, (4, 4), model=model) @ image, sums)
    on_edges = tomo.ParallelBeam(geometry.angles, detectors=5)
    halves = np.array([np.convolve(view, [0.5, 0.5]) for view in sums])
    close(tomo.projector(on_edges, (4, 4), model=model) @ image, halves, 1e-9)


@pytest.mark.parametrize("model", ["line", "strip"])
def test_the_adjoint_with_a_detector_narrower_than_the_image(model):
    geometry = tomo.ParallelBeam(np.deg2rad([0, 45, 90]), detectors=5)
    assert ij.adjoint_test(tomo.projector(geometry, (8, 6), pixel_size=0.7, model=model)) < 1e-14


def test_an_image_that_no_ray_meets_gives_zeros():
    A = tomo.projector(tomo.ParallelBeam([0.0, 1.0], detectors=2, center=90), (3, 3))
    assert not np.any(A @ np.ones((3, 3)))
    assert not np.any(A.T @ np.ones((2, 2)))


def test_a_projector_follows_the_precision_of_its_input():
    A = tomo.projector(tomo.ParallelBeam([0.0], detectors=2), (2, 2))
    assert (A @ np.ones((2, 2), np.float32)).dtype == np.float32


def test_the_fan_beam_scan_matches_its_segmentation(reference_data):
    scan = np.load(reference_data / "tomography/htc2022_ta_60deg.npz")
    geometry = tomo.FanBeam(
        np.deg2rad(scan["angles_deg"]),
        detectors=560,
        spacing=0.2,
        source_to_axis=410.66,
        source_to_detector=553.74,
    )
    truth = scan["segmentation_full_scan"].reshape(256, 2, 256, 2).mean(axis=(1, 3))
    A = tomo.projector(geometry, (256, 256), pixel_size=2 * 0.14832, model="line")
    assert np.corrcoef(np.ravel(A @ truth), scan["sinogram"].ravel())[0, 1] > 0.99


def test_degrees_get_a_warning():
    with pytest.warns(UserWarning, match="looks like degrees") as caught:
        tomo.ParallelBeam(np.arange(60), detectors=4)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("views", "side"), [(5000, 20_000), (1, 10**6)])
def test_a_projector_too_large_for_memory_is_refused_with_its_size(views, side):
    geometry = tomo.ParallelBeam(np.linspace(0, np.pi, views), detectors=20_000)
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        tomo.projector(geometry, (side, side))


ONE_VIEW = tomo.ParallelBeam([0.0], detectors=4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tomo.ParallelBeam([], detectors=4), "angles"),
        (lambda: tomo.ParallelBeam([0, np.nan], detectors=4), r"angles\[1\]"),
        (lambda: tomo.ParallelBeam([0], detectors=4.5), "detectors"),
        (lambda: tomo.ParallelBeam([0], detectors=4, spacing=0), "spacing"),
        (lambda: tomo.FanBeam([0], detectors=4, source_to_axis=9, source_to_detector=5), "less"),
        (lambda: tomo.projector(tomo.FanBeam([0], detectors=4, **FAN), (99, 99)), "pass through"),
        (lambda: tomo.projector(ONE_VIEW, (4, 4, 4)), "shape"),
        (lambda: tomo.projector(ONE_VIEW, (4, 4), model="joseph"), "model"),
        (lambda: tomo.projector(ONE_VIEW, (4, 4), model="line", strip_width=1), "strip_width"),
        (lambda: tomo.projector([0.0], (4, 4)), "geometry"),
        (lambda: tomo.fbp(ONE_VIEW, np.ones((4, 1)), (4, 4)), "sinogram has shape"),
        (lambda: tomo.fbp(ONE_VIEW, np.ones((1, 4)), (4, 4), cutoff=2), "cutoff"),
        (lambda: tomo.Phantom([[1, 0, 1, 0, 0, 0]]), "half axes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_phantom_is_drawn_in_bands_that_join_up():
    # A slanted ellipse that leaves the image, one between the samples, and one outside.
    phantom = tomo.Phantom(
        [[2, 330, 60, 40, -30, 0.9], [1, 0.01, 0.01, 0, 0, 0], [1, 5, 5, 999, 0, 0]]
    )
    tracemalloc.start()
    image = phantom.image((400, 500), samples=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 9 * image.size  # less than one number for each sample
    x, y = (np.arange(1500) - 749.5) / 3 - 40, (599.5 - np.arange(1200)[:, None]) / 3 + 30
    turned = (x[None] + 1j * y) * np.exp(-0.9j)
    inside = (turned.real / 330) ** 2 + (turned.imag / 60) ** 2 <= 1
    close(image, 2 * inside.reshape(400, 3, 500, 3).mean(axis=(1, 3)), 1e-14)
