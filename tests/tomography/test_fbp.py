import jax
import numpy as np
import pytest
import scipy.ndimage

import invjax as ij
from invjax import tomography as tomo
from tests.oracles import close

pytestmark = pytest.mark.filterwarnings("error::invjax.ModelWarning")

PHANTOM = tomo.Phantom([[1, 11, 7, 1.5, -1, 0.4], [0.5, 3, 2, 4, 1, -0.3]])
SHAPE, PIXEL = (48, 60), 0.5
PARALLEL = {"detectors": 110, "spacing": 0.3, "center": 52.3}
FAN = {"detectors": 110, "spacing": 0.6, "source_to_axis": 40, "source_to_detector": 75}
UNEVEN = np.random.default_rng(0).permutation(np.pi * np.linspace(0, 1, 180, endpoint=False) ** 1.5)
SCANS = {
    "half turn": tomo.ParallelBeam(np.linspace(0, np.pi, 180, endpoint=False), **PARALLEL),
    "three quarters": tomo.ParallelBeam(np.linspace(-1, 1.5 * np.pi - 1, 180), **PARALLEL),
    "uneven, in any order": tomo.ParallelBeam(UNEVEN, **PARALLEL),
    "fan, both ends": tomo.FanBeam(np.linspace(0, 2 * np.pi, 180), center=56.0, **FAN),
    "short fan": tomo.FanBeam(np.linspace(5, 5 + 1.35 * np.pi, 180), center=56.0, **FAN),
    "dense and sparse": tomo.ParallelBeam(
        np.r_[np.linspace(0, 0.3, 150), np.linspace(0.33, np.pi, 70)], **PARALLEL
    ),
}
TURNS = {
    "even": np.arange(240) * np.pi / 120,
    "odd": np.arange(241) * 2 * np.pi / 241,
    "both ends, clockwise": np.linspace(1, 1 - 2 * np.pi, 240),
    "uneven": np.random.default_rng(0).permutation(2 * np.pi * np.linspace(0, 1, 300) ** 1.3),
}


def errors_inside(geometry, phantom=PHANTOM):
    """The errors away from the edges of the ellipses."""
    truth = np.asarray(phantom.image(SHAPE, pixel_size=PIXEL))
    image = tomo.fbp(geometry, phantom.sinogram(geometry), SHAPE, pixel_size=PIXEL)
    flat = scipy.ndimage.maximum_filter(truth, 5) == scipy.ndimage.minimum_filter(truth, 5)
    return np.asarray(image - truth)[flat & (truth > 0)]


@pytest.mark.parametrize("name", SCANS)
def test_exact_projections_give_back_the_phantom(name):
    errors = errors_inside(SCANS[name])
    assert np.abs(errors).max() < 0.03
    assert abs(errors.mean()) < 0.003


@pytest.mark.parametrize("fan", [False, True])
@pytest.mark.parametrize(
    ("turn", "center"),
    [("even", 6.3), ("odd", -0.2), ("both ends, clockwise", 57.7), ("uneven", 41.6)],
)
def test_a_full_turn_with_the_axis_near_an_edge(fan, turn, center):
    kind, options = (tomo.FanBeam, FAN) if fan else (tomo.ParallelBeam, PARALLEL)
    errors = errors_inside(kind(TURNS[turn], **options | {"detectors": 60, "center": center}))
    assert np.abs(errors).max() < 0.03
    assert abs(errors.mean()) < 0.003


def test_opposite_views_make_up_for_two_gaps_in_a_turn():
    whole, gapped = (
        np.abs(errors_inside(tomo.FanBeam(np.deg2rad(degrees), **FAN))).max()
        for degrees in (np.r_[0:360:1.5], np.r_[0:100:1.5, 130:190:1.5, 215:360:1.5])
    )
    assert gapped < 1.2 * whole


def test_an_object_that_only_the_first_half_turn_sees_whole():
    phantom = tomo.Phantom([[1, 4, 4, 0, 7, 0]])
    geometry = tomo.ParallelBeam(np.linspace(0, 1.7 * np.pi, 240), **PARALLEL | {"center": 18.4})
    assert np.abs(errors_inside(geometry, phantom)).max() < 0.03


@pytest.mark.parametrize(
    ("degrees", "fan", "center", "message"),
    [
        (120, False, 52.3, "miss 60 degrees"),
        (180, True, 54.5, "ends before"),
        (180, False, 12.0, "needs a full turn"),
        (300, False, 97.0, "needs a full turn"),
        (250, True, 12.0, "needs a full turn"),
        (360, False, -4.0, "not on the detector"),
    ],
)
def test_lines_that_were_not_measured_give_a_warning(degrees, fan, center, message):
    kind, options = (tomo.FanBeam, FAN) if fan else (tomo.ParallelBeam, PARALLEL)
    geometry = kind(np.deg2rad(np.arange(180) * degrees / 180), **options | {"center": center})
    with pytest.warns(ij.ModelWarning, match=message):
        assert np.abs(errors_inside(geometry)).max() > 0.05


def test_an_object_wider_than_the_detector_gives_a_warning():
    with pytest.warns(ij.ModelWarning, match="wider than the detector"):
        errors_inside(tomo.ParallelBeam(TURNS["even"], detectors=60, spacing=0.3))


@pytest.mark.parametrize("name", ["half turn", "short fan"])
def test_the_projector_converges_to_the_closed_form(name):
    exact, errors = PHANTOM.sinogram(SCANS[name]), []
    for n in (1, 2):
        shape, size = (48 * n, 60 * n), PIXEL / n
        A = tomo.projector(SCANS[name], shape, pixel_size=size, model="line")
        errors.append(np.linalg.norm(A @ PHANTOM.image(shape, pixel_size=size) - exact))
    assert errors[1] < 0.6 * errors[0] < 0.02 * np.linalg.norm(exact)


def test_a_stack_is_a_vmap_and_windows_lower_the_noise(rng):
    noise = rng.normal(size=(2, 180, 110)).astype(np.float32)

    def reconstruct(sinogram, **options):
        return tomo.fbp(SCANS["half turn"], sinogram, SHAPE, pixel_size=PIXEL, **options)

    stack = jax.jit(jax.vmap(reconstruct))(noise)
    assert stack.dtype == np.float32
    close(stack[1], reconstruct(noise[1]), 1e-5)
    smoother = [reconstruct(noise[1], filter="hann", cutoff=cutoff).std() for cutoff in (1, 0.5)]
    assert stack[1].std() > 2 * smoother[0] > 4 * smoother[1]
