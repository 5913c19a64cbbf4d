"""The default floor: safe on noisy scans, and absent wherever the published method is right."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import invjax as ij
from invjax import tomography as tomo
from tests.oracles import close, kaczmarz

PROJECTING = [ij.ART, ij.Cimmino, ij.CAV, ij.DROP]


@pytest.fixture(scope="module")
def scan():
    """A user's own matrix of a scan whose detector is wider than the image, and clean data."""
    geometry = tomo.ParallelBeam(np.linspace(0, np.pi, 40, endpoint=False), detectors=37)
    matrix = tomo.projector(geometry, (24, 24)).to_scipy()
    row, column = np.mgrid[-1:1:24j, -1:1:24j]
    x = np.exp(-4 * (row**2 + column**2) ** 2).ravel()
    return matrix, x, matrix @ x


@pytest.mark.parametrize("kind", PROJECTING)
def test_noise_on_grazing_rays_stays_out_of_the_image(scan, kind, rng):
    matrix, x, clean = scan
    y = rng.normal(clean, 0.3)
    safe, published = (ij.iterate(matrix, y, kind(floor=f), max_steps=10).x for f in (None, 0))
    # The object's peak is 1.
    assert np.abs(safe - x).max() < 0.5 < 5 < np.abs(published - x).max()


def test_the_floor_is_a_third_of_the_typical_length_for_each_noisy_item(scan, rng):
    matrix, _, clean = scan
    data, dense = np.stack([clean, rng.normal(clean, 0.3)]), matrix.toarray()
    found = jax.vmap(lambda y: ij.iterate(matrix, y, ij.ART(relaxation=1), max_steps=1).x)(data)
    close(found[0], kaczmarz(dense, clean, np.zeros(576), 1), 1e-10)

    lengths, x = np.linalg.norm(dense, axis=1), np.zeros(576)
    least = np.exp(np.log(lengths[lengths > 0]).mean()) / 3
    for a, datum, length in zip(dense, data[1], lengths, strict=True):
        x += (datum - a @ x) * a / max(length, least) ** 2
    close(found[1], x, 1e-10)


@pytest.mark.parametrize("kind", ["signed", "positive", "diagonal"])
@given(seed=st.integers(0, 2**32 - 1), share=st.sampled_from([0.05, 0.2, 0.5, 1]))
def test_a_consistent_system_is_blind_to_the_scales_of_its_rows(kind, seed, share):
    rng = np.random.default_rng(seed)
    scales = np.where(rng.random(40) < share, 10 ** rng.uniform(-8, 3, 40), 1)
    matrices = {"signed": rng.normal(size=(40, 40)), "positive": rng.random((40, 40))}
    A = scales[:, None] * matrices.get(kind, np.eye(40))
    y = rng.normal(size=40) if kind == "diagonal" else A @ rng.random(40)
    found = ij.iterate(A, y, ij.ART(relaxation=1), max_steps=1).x
    close(found, kaczmarz(A, y, np.zeros(40), 1), 1e-10)


def test_a_clean_scan_with_scaled_rows_is_solved_as_published(scan, rng):
    matrix, x, _ = scan
    scales = np.where(rng.random(matrix.shape[0]) < 0.1, 1e-6, 1)
    A = scipy.sparse.diags_array(scales) @ matrix
    close(*(ij.iterate(A, A @ x, ij.ART(floor=f), max_steps=10).x for f in (None, 0)))


@pytest.mark.filterwarnings("ignore:iterate ended with MAX_STEPS")
def test_the_default_call_on_a_measured_fan_beam_scan(reference_data):
    scan = np.load(reference_data / "tomography/htc2022_tb_90deg.npz")
    distances = {"source_to_axis": 410.66, "source_to_detector": 553.74}
    geometry = tomo.FanBeam(scan["angles"], detectors=140, spacing=0.8, **distances)
    A = tomo.projector(geometry, (64, 64), pixel_size=8 * float(scan["pixel_size"]))
    y = scan["sinogram"].reshape(181, 140, 4).mean(2)
    solution = ij.iterate(A, y, ij.ART(), stop=ij.GCV(), max_steps=12)
    assert solution.step > 5
    assert np.linalg.norm(A @ solution.x - y) < 0.03 * np.linalg.norm(y)
    assert np.abs(solution.x).max() < 2 * 0.035  # acrylic's attenuation, in 1/mm
