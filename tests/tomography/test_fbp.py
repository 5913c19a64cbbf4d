import jax
import numpy as np
import pytest
import scipy.ndimage

from invjax import tomography as tomo
from tests.oracles import close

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
}


@pytest.mark.parametrize("name", SCANS)
def test_exact_projections_give_back_the_phantom(name):
    truth = np.asarray(PHANTOM.image(SHAPE, pixel_size=PIXEL))
    image = tomo.fbp(SCANS[name], PHANTOM.sinogram(SCANS[name]), SHAPE, pixel_size=PIXEL)
    flat = scipy.ndimage.maximum_filter(truth, 5) == scipy.ndimage.minimum_filter(truth, 5)
    inside = flat & (truth > 0)
    assert np.abs(image - truth)[inside].max() < 0.03
    assert abs(np.mean((image - truth)[inside])) < 0.003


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
