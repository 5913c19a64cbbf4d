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


CONE = {
    "detectors": (40, 64),
    "spacing": (2.0, 1.5),
    "source_to_axis": 120,
    "source_to_detector": 200,
}


@pytest.mark.parametrize(
    ("turns", "center"), [(1, None), (0.65, (17.2, 30.6)), (1, (20, 60.3))], ids=str
)
def test_fdk_is_exact_for_an_object_that_does_not_change_along_z(turns, center):
    rods = tomo.Phantom([[1, 20, 15, 1e4, 2, -1, 0, 0.4], [0.5, 5, 6, 1e4, 6, 2, 0, 0]])
    cone = tomo.ConeBeam(np.arange(150) * 2 * np.pi * turns / 150, center=center, **CONE)
    truth = np.asarray(rods.image((25, 44, 50)))
    errors = np.asarray(tomo.fbp(cone, rods.sinogram(cone), truth.shape)) - truth
    flat = scipy.ndimage.maximum_filter(truth, 5) - scipy.ndimage.minimum_filter(truth, 5) < 1e-3
    assert np.abs(errors[flat & (truth > 0)]).max() < 0.04
    assert np.abs(np.mean(errors, axis=(1, 2), where=flat & (truth > 0))).max() < 0.003


def test_fdk_puts_a_ball_in_its_place():
    ball = tomo.Phantom([[2, 5, 5, 5, 8, -3, 7, 0]])
    cone = tomo.ConeBeam(np.arange(60) * np.pi / 30, center=(22.4, 30.6), **CONE)
    volume = np.asarray(tomo.fbp(cone, ball.sinogram(cone), (31, 31, 31)))
    where = scipy.ndimage.center_of_mass(volume * (volume > 0.5))
    assert np.abs(np.subtract(where, (15 - 7, 15 + 3, 15 + 8))).max() < 0.1
    assert abs(volume[8, 18, 23] - 2) < 0.04


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("geometry", "shape"),
    [
        (SCANS["half turn"], (70, 90)),
        (SCANS["short fan"], (70, 90)),
        (tomo.ConeBeam(np.arange(20) * np.pi / 10, **CONE), (9, 20, 18)),
    ],
)
def test_the_backends_agree_and_the_gradient_is_the_transpose(geometry, shape, monkeypatch, rng):
    y, weights = rng.normal(size=geometry.shape), rng.normal(size=shape)

    def reconstruct(y):
        return tomo.fbp(geometry, y, shape, pixel_size=PIXEL)

    native = reconstruct(y)
    gradient = jax.grad(lambda y: (reconstruct(y) * weights).sum())(y)
    close(np.vdot(gradient, y), np.vdot(native, weights), 1e-10)
    monkeypatch.setenv("INVJAX_BACKEND", "jax")
    jax.clear_caches()
    close(reconstruct(y), native, 1e-11)
    jax.clear_caches()


def test_a_long_reconstruction_goes_in_parts(monkeypatch):
    whole = errors_inside(SCANS["short fan"])
    monkeypatch.setattr("invjax.tomography._fbp._WORK_PER_PART", 70_000)
    close(errors_inside(SCANS["short fan"]), whole, 1e-10)


def test_a_mask_hides_dead_detectors_and_lost_views(rng):
    geometry = SCANS["uneven, in any order"]
    sinogram = np.asarray(PHANTOM.sinogram(geometry))
    mask = rng.random(geometry.shape) > 0.02
    mask[:, [0, 50, 51]] = mask[[7, 90]] = False
    damaged = np.where(mask, sinogram, np.nan)

    def reconstruct(sinogram, mask):
        return tomo.fbp(geometry, sinogram, SHAPE, pixel_size=PIXEL, mask=mask)

    kept, index = mask.any(axis=1), np.arange(110)
    pairs = zip(sinogram[kept], mask[kept], strict=True)
    filled = [np.interp(index, index[good], view[good]) for view, good in pairs]
    fewer = tomo.ParallelBeam(geometry.angles[kept], **PARALLEL)
    expected = tomo.fbp(fewer, np.array(filled), SHAPE, pixel_size=PIXEL)
    close(reconstruct(damaged, mask), expected, 1e-10)
    # A traced mask cannot drop the lost views, so they are interpolated from their neighbours.
    whole, rank = np.zeros(geometry.shape), np.argsort(np.argsort(geometry.angles))
    whole[kept] = filled
    for view in np.flatnonzero(~kept):
        whole[view] = whole[abs(rank - rank[view]) == 1].mean(axis=0)
    close(jax.jit(reconstruct)(damaged, mask), reconstruct(whole, None), 1e-10)
    with pytest.warns(ij.ModelWarning, match="miss"):
        reconstruct(sinogram, (geometry.angles < 2)[:, None])
    for wrong, message in ((~mask, "finite"), (mask.T, "broadcast"), (mask * 1.0, "boolean")):
        with pytest.raises((TypeError, ValueError), match=message):
            reconstruct(damaged, wrong)


DISC = tomo.Phantom([[1, 11, 9, 1, 0, 0]])


@pytest.mark.parametrize("fan", [False, True])
@pytest.mark.parametrize(
    ("bursts", "each", "step", "span"),
    [(18, 10, 0.5, 360), (15, 12, 0.1, 360), (9, 20, 1.2, 360), (12, 15, 0.3, 250)],
)
def test_views_in_bursts_give_the_right_level(fan, bursts, each, step, span, rng):
    starts = (np.arange(bursts) + rng.uniform(-0.1, 0.1, bursts)) * span / bursts
    angles = np.deg2rad(starts[:, None] + step * np.arange(each)).ravel()
    geometry = tomo.FanBeam(angles, **FAN) if fan else tomo.ParallelBeam(angles, **PARALLEL)
    assert abs(errors_inside(geometry, DISC).mean()) < 0.01


def test_every_view_of_a_burst_lowers_the_noise(rng):
    angles = np.deg2rad(np.arange(0, 180, 10)[:, None] + 0.1 * np.arange(10))
    noise = rng.normal(size=(18, 10, 110))
    every, one = (
        tomo.fbp(tomo.ParallelBeam(at.ravel(), **PARALLEL), y, SHAPE, pixel_size=PIXEL).std()
        for at, y in ((angles, noise.reshape(180, 110)), (angles[:, 0], noise[:, 0]))
    )
    assert abs(every * 10**0.5 / one - 1) < 0.15


def test_a_wedge_is_still_missed_among_bursts():
    angles = np.deg2rad(np.arange(0, 108, 6)[:, None] + 0.05 * np.arange(10)).ravel()
    with pytest.warns(ij.ModelWarning, match="miss 72 degrees"):
        errors_inside(tomo.ParallelBeam(angles, **PARALLEL))


# The average has the width of a pixel's shadow on the axis. In this fan a corner's shadow is up to
# 1.6 times as wide, so it keeps more noise. One draw's ratio scatters by 0.06, hence the many.
@pytest.mark.parametrize(("name", "most"), [("half turn", 1.05), ("fan, both ends", 1.2)])
def test_wide_pixels_get_the_mean_over_their_area(name, most, rng):
    scan = SCANS[name]
    draws = rng.normal(PHANTOM.sinogram(scan), 1.0, (100, *scan.shape))
    fine = np.asarray(jax.vmap(lambda y: tomo.fbp(scan, y, (72, 90), pixel_size=0.3))(draws))
    coarse = np.asarray(jax.vmap(lambda y: tomo.fbp(scan, y, (12, 15), pixel_size=1.8))(draws))
    truth = np.asarray(PHANTOM.image((12, 15), pixel_size=1.8, samples=16))
    ours, binned = coarse - truth, fine.reshape(-1, 12, 6, 15, 6).mean(axis=(2, 4)) - truth
    assert ours.std() < most * binned.std()
    near_axis = np.s_[:, 3:9, 5:10]
    assert ours[near_axis].std() < 1.05 * binned[near_axis].std()


def test_thick_slices_get_the_mean_over_their_thickness(rng):
    cone = tomo.ConeBeam(np.arange(60) * np.pi / 30, center=(22.4, 30.6), **CONE)
    y = rng.normal(tomo.Phantom([[2, 9, 7, 8, 4, -3, 5, 0]]).sinogram(cone), 1.0)
    binned = np.reshape(tomo.fbp(cone, y, (30, 31, 31)), (6, 5, 31, 31)).mean(axis=1)
    thick = tomo.fbp(cone, y, (6, 31, 31), pixel_size=(5, 1, 1))
    noise = binned[-1].std()  # below the object
    assert abs(thick[-1].std() / noise - 1) < 0.1
    assert np.std(thick - binned) < 0.3 * noise


def test_a_projector_and_a_phantom_with_thick_slices_give_the_exact_data():
    # The cone is wide, so that a wrong length of the slanting rays would show.
    cone = tomo.ConeBeam(
        [0.3, 1.4], detectors=(40, 30), spacing=4.0, source_to_axis=40, source_to_detector=80
    )
    phantom, size = tomo.Phantom([[1, 12, 10, 12, 1, 0, 15, 0.4]]), (2.0, 0.8, 0.8)
    volume = phantom.image((30, 40, 40), pixel_size=size)
    assert volume.sum() * np.prod(size) == pytest.approx(4 / 3 * np.pi * 12 * 10 * 12, rel=0.002)
    found, exact = (
        tomo.projector(cone, volume.shape, pixel_size=size) @ volume,
        phantom.sinogram(cone),
    )
    assert abs(found.sum() / exact.sum() - 1) < 0.01
    assert np.linalg.norm(found - exact) < 0.07 * np.linalg.norm(exact)
    for wrong, message in (((1, 1, 2), "square"), ((2, 1), "each axis"), ((0, 1, 1), "above 0")):
        with pytest.raises(ValueError, match=message):
            tomo.projector(cone, volume.shape, pixel_size=wrong)


def test_the_derivative_in_the_cutoff_of_a_plain_ramp():
    y = PHANTOM.sinogram(SCANS["half turn"])

    def energy(cutoff):
        return (tomo.fbp(SCANS["half turn"], y, SHAPE, pixel_size=PIXEL, cutoff=cutoff) ** 2).sum()

    # Over this step, a few frequencies enter.
    expected = (energy(0.103) - energy(0.099)) / 0.004
    assert abs(jax.jvp(energy, (0.101,), (1.0,))[1] / expected - 1) < 0.1
