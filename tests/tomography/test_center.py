import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import invjax as ij
from invjax import tomography as tomo
from tests.tomography import scans

pytestmark = pytest.mark.filterwarnings("error::invjax.ModelWarning")

FAN = {"spacing": 1.6, "source_to_axis": 150, "source_to_detector": 240}
PHANTOM = tomo.Phantom(
    [[1, 38, 25, 12, -15, 0.4], [1, 8, 5, 20, -10, 0], [-0.5, 9, 12, -5, -18, 1]]
)
SCANS = {
    "half turn": (tomo.ParallelBeam, np.arange(120) * np.pi / 120, {}),
    "half turn, both ends": (tomo.ParallelBeam, np.linspace(0, -np.pi, 121), {}),
    "200 degrees": (tomo.ParallelBeam, np.linspace(0, 3.5, 120), {}),
    "full turn": (tomo.ParallelBeam, np.arange(121) * 2 * np.pi / 121, {}),
    "golden angle": (tomo.ParallelBeam, np.arange(144) * np.pi * 0.618034 % np.pi, {}),
    "fan": (tomo.FanBeam, np.arange(120) * np.pi / 60, FAN),
    "short fan": (tomo.FanBeam, np.linspace(0, 4.1, 120), FAN),
}


@pytest.mark.parametrize("name", SCANS)
@settings(max_examples=4)
@given(st.floats(40, 88), st.floats(-3, 3), st.floats(-6, 6))
def test_the_center_of_a_noisy_phantom(name, center, start, log_unit):
    kind, angles, options = SCANS[name]
    exact = PHANTOM.sinogram(kind(angles + start, detectors=128, center=center, **options))
    sinogram = np.random.default_rng(0).normal(exact, 0.5) * 10**log_unit
    found = tomo.find_center(kind(angles + start, detectors=128, **options), sinogram)
    assert abs(found - center) < 0.25


@pytest.mark.parametrize("name", ["full turn", "fan"])
@pytest.mark.parametrize("center", [4.3, 120.6])
def test_an_axis_near_the_edge_of_a_full_turn(name, center):
    kind, angles, options = SCANS[name]
    geometry = kind(angles, detectors=128, center=center, **options)
    assert abs(tomo.find_center(geometry, PHANTOM.sinogram(geometry)) - center) < 0.25


def test_the_center_of_a_cone_with_a_mask():
    cone = tomo.ConeBeam(np.arange(90) * np.pi / 45, detectors=(20, 64), center=(6, 35.3), **FAN)
    data = np.array(tomo.shepp_logan(50, dimensions=3).sinogram(cone))
    data[:, :, 20:23] = np.nan
    assert abs(tomo.find_center(cone, data, mask=np.isfinite(data[0])) - 35.3) < 0.25


@pytest.mark.parametrize(
    ("scan", "first", "last", "tolerance"),
    [
        (scans.tooth, 0, None, 0.5),
        (scans.tooth, 60, None, 0.5),
        (scans.tooth, 170, 460, 0.5),
        # The inside of the tooth and its centroid put the axis at 296.2. The file has 295.6.
        (scans.tooth, 130, 340, 1.0),
        (scans.neutron, 0, None, 0.5),
        (scans.neutron, 170, 460, 0.5),
        (scans.neutron, 0, 260, 0.5),
    ],
)
def test_measured_scans_whole_and_cropped(reference_data, scan, first, last, tolerance):
    angles, sinogram, center = scan(reference_data)
    cropped = sinogram[:, first:last]
    found = tomo.find_center(tomo.ParallelBeam(angles, detectors=cropped.shape[1]), cropped)
    assert abs(found + first - center) < tolerance


def test_data_that_do_not_tell(rng):
    turn = tomo.ParallelBeam(np.arange(60) * np.pi / 30, detectors=128)
    with pytest.warns(ij.ModelWarning, match="No center"):
        tomo.find_center(turn, rng.normal(size=turn.shape))
    with pytest.warns(ij.ModelWarning, match="No center"):
        tomo.find_center(
            turn, PHANTOM.sinogram(tomo.ParallelBeam(turn.angles, detectors=128, center=-9))
        )
    half = tomo.ParallelBeam(turn.angles / 2, detectors=128)
    with pytest.warns(ij.ModelWarning, match="too noisy"):
        tomo.find_center(half, rng.normal(PHANTOM.sinogram(half), 12))
    with pytest.raises(ValueError, match="must vary"):
        tomo.find_center(turn, np.ones(turn.shape))
    wedge = tomo.ParallelBeam(np.deg2rad(np.arange(121)), detectors=128)
    with pytest.raises(ValueError, match="span 120 degrees"):
        tomo.find_center(wedge, PHANTOM.sinogram(wedge))
