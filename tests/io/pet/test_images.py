"""Scans, masks and labels as other programs store them."""

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from invjax import ModelWarning, io
from tests.io.pet.conftest import AFFINE

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.random.default_rng(0).uniform(1, 2, (12, 11, 10))
BOX = np.pad(np.ones((6, 5, 4)), 3)
LABELS = BOX * np.array([1, 3, 17, 42, 201, 3] * 2)[:, None, None]


@pytest.fixture
def static(put):
    put("pet.json", {"FrameTimesStart": [3000], "FrameDuration": [1200]})
    return put("pet.nii", VALUES)


def stored_as(dtype, values, path):
    """nibabel spreads floats over the type's whole range, by a slope and an intercept."""
    nibabel.Nifti1Image(values, AFFINE, dtype=dtype).to_filename(path)
    assert nibabel.load(path).dataobj.slope != 1
    return path


def test_a_file_may_leave_out_its_last_axes(static, put):
    assert_array_equal(io.read_scan(static).curves, VALUES.reshape(-1, 1))
    inside = BOX[:, :, 5]
    scan = io.read_scan(put("pet.nii", VALUES[:, :, :1, None]), mask=put("mask.nii", inside))
    assert_array_equal(scan.curves, VALUES[inside > 0, :1])


@pytest.mark.parametrize(
    ("order", "level", "dtype"),
    [(1, 1, "f4"), (3, 1, "f4"), (1, 100, "f4"), (1, 255, "u1"), (1, 0.4, "f8")],
)
def test_a_resampled_mask_keeps_its_size(order, level, dtype, static, put):
    moved = ndimage.shift(level * BOX, (0.2, -0.1, 0), order=order).astype(dtype)
    with pytest.warns(UserWarning, match="The 120 voxels of at least .* were taken"):
        assert_array_equal(io.read_scan(static, mask=put("mask.nii", moved)).mask, BOX)


def test_labels_and_stripped_images_are_masks_whole(static, put):
    for values in (LABELS, np.where(LABELS == 201, 255, LABELS), 2.5 * BOX):
        assert_array_equal(io.read_scan(static, mask=put("mask.nii", values)).mask, BOX)
    with pytest.warns(UserWarning, match="Every voxel that is not 0"):
        assert_array_equal(io.read_scan(static, mask=put("mask.nii", VALUES * LABELS)).mask, BOX)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16])
def test_labels_stored_with_a_scale_factor(dtype, static, tmp_path):
    path = stored_as(dtype, LABELS, tmp_path / "labels.nii")
    scan = io.read_scan(static, labels=path, mask=path)
    assert scan.regions == ["1", "3", "17", "42", "201"]
    assert_allclose(scan.curves[:, 0], [VALUES[int(n) == LABELS].mean() for n in scan.regions])
    blurred = stored_as(dtype, ndimage.gaussian_filter(LABELS, 0.5), path)
    with pytest.raises(io.FileError, match="holds fractions"):
        io.read_scan(static, labels=blurred)


def test_labels_in_another_order_of_axes(static, put, tmp_path):
    turned = nibabel.Nifti1Image(LABELS, AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    turned.to_filename(tmp_path / "turned.nii")
    found = io.read_scan(static, labels=tmp_path / "turned.nii")
    assert_array_equal(found.curves, io.read_scan(static, labels=put("l.nii", LABELS)).curves)


def test_the_nearest_table_that_applies_names_the_labels(static, put):
    labels = put("prep/sub-1/anat/sub-1_space-pet_seg-a_dseg.nii", BOX)
    for name in ("dseg", "seg-a_dseg", "sub-1/anat/sub-1_seg-a_dseg"):
        put(f"prep/{name}.tsv", f"index\tname\n1\t{name}\n")
        put("prep/seg-b_dseg.tsv", "index\tname\n1\tof another segmentation\n")
        assert io.read_scan(static, labels=labels).regions == [name]


def test_volumes_are_in_cubic_millimetres(static, put):
    image = nibabel.Nifti1Image(VALUES, AFFINE)
    image.header.set_xyzt_units("micron")
    image.to_filename(static)
    assert_allclose(io.read_scan(static, labels=put("l.nii", BOX)).volumes, [120 * 9e-9])


def test_a_reconstruction_without_attenuation_correction_is_doubted(static, put):
    with pytest.warns(ModelWarning, match="not corrected for attenuation"):
        io.read_scan(put("sub-1_rec-nacstat_pet.nii", VALUES))
