import gzip
import json
import shutil
import tracemalloc

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from invjax import io
from tests.io.pet.conftest import AFFINE

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

START, DURATION = [0, 60, 180], [60, 60, 120]
CURVES = np.array([[1.0, 2, 3], [4, 5, 6]])
TIMES = {"FrameTimesStart": START, "FrameDuration": DURATION}
TACS = "frame_start,frame_duration,A,B\n0,60,1,4\n60,60,2,5\n180,120,3,6\n"
BLOOD = "time,parent_plasma,whole_blood\n0,0,0\n30,8,6\n300,2,3\n"


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("frame_start,frame_end", "0,60 60,120 180,300", {}),
        ("FrameTimesStart,FrameTimesEnd", "0,60 60,120 180,300", {}),
        (" Frame Start (min) ,DURATION [min]", "0,1 1,1 3,2", {}),
        ("start_min,end", "0,1 1,2 3,5", {}),
        ("start,duration", "0,1 1,1 3,2", {"time_unit": "min"}),
        ("start (s),duration (s)", "0,60 60,60 180,120", {"time_unit": "min"}),
        ("time,duration", "30,60 90,60 240,120", {}),
        ("time,start", "30,0 90,60 240,180", {}),
        ("time,end", "30,60 90,120 240,300", {}),
        ("end,duration", "60,60 120,60 300,120", {}),
        ("Frame,start,end,duration,mid", "1,0,60,60,30 2,60,120,60,90 3,180,300,120,240", {}),
        ("start[seconds],end[kBq/cc]", "0,60 60,120 180,300", {}),
    ],
)
def test_time_columns_are_never_regions(header, times, options, put):
    rows = [f"{time},{a},{b}" for time, (a, b) in zip(times.split(), CURVES.T, strict=True)]
    scan = io.read_scan(put("a.csv", "\n".join([f"{header},A,B", *rows])), **options)
    assert scan.regions == ["A", "B"]
    assert_allclose([scan.frames.start, scan.frames.duration], [START, DURATION])
    assert_array_equal(scan.curves, CURVES)


def test_a_region_named_like_a_time_is_kept(put):
    assert io.read_scan(put("a.csv", "start,end,MID,T\n0,1,5,2\n1,2,4,1\n")).regions == ["MID", "T"]


def test_one_time_column_means_instants_unless_a_sidecar_has_frames(put):
    path = put("a.csv", "time,A\n30,1\n90,2\n240,3\n")
    assert io.read_scan(path).frames.duration is None
    put("a.json", TIMES)
    assert_array_equal(io.read_scan(path).frames.duration, DURATION)


def test_units_leave_the_names_and_are_converted(put):
    scan = io.read_scan(put("a.csv", TACS.replace("A,B", "Putamen (L) [Bq/mL],B (µCi/cc)")))
    assert (scan.regions, scan.unit) == (["Putamen (L)", "B"], "Bq/mL")
    assert_allclose(scan.curves, CURVES * [[1], [37e3]])


def test_a_missing_cell_gets_weight_zero_for_its_region_alone(put):
    with pytest.warns(UserWarning, match="line 3: 'B' has no value"):
        scan = io.read_scan(put("a.csv", TACS.replace("5", "n/a")))
    assert_array_equal(scan.weights, [[1, 1, 1], [1, 0, 1]])


@pytest.mark.parametrize(
    ("table", "sidecar", "message"),
    [
        ("start,duration,A\n0,10,1\n10,20,1\n20,30,1", {}, "a.csv: .*look like end times"),
        ("start,end,A\n0,10,1\n10,10,1\n", {}, "line 3: this frame does not end after"),
        ("start,end,A\n10,20,1\n0,10,1\n", {}, "line 3: this frame does not start after"),
        ("start,end,dur,A\n0,10,10,1\n10,20,20,1\n", {}, "line 3: the duration is not"),
        ("start,A\n0,1\n10,1\n", {}, "needs the columns frame_start, and"),
        ("time (days),A\n0,1\n10,1\n", {}, "'days', the unit of 'time', is not a time"),
        ("time,A,weight\n0,1,1\n10,1,-1\n", {}, "line 3: the weight is negative"),
        ("0,1\n10,1\n", {}, "needs a header"),
        (TACS.replace("B", "A"), {}, "several columns are named 'A'"),
        (TACS.replace("A", ""), {}, "column 3 has no name"),
        (TACS, {"ScanStart": "11:38:59"}, "a.json: ScanStart must be a number .*'11:38:59'"),
        (TACS, {"ImageDecayCorrected": False}, "ImageDecayCorrected is false, and the half-life"),
        (TACS, '{"Units": "Bq/mL",\n"Units": "kBq/mL"}', "gives 'Units' as both"),
        (TACS, '{\n"Units" "Bq/mL"}', "a.json, line 2: is not valid JSON"),
        (TACS, "[1]", "must hold one JSON object"),
        ("A\n1\n2\n3", {**TIMES, "FrameDuration": [60, 60]}, "3 entries and duration has 2"),
        ("A\n1\n2", TIMES, "has 2 rows, but times are given for 3"),
        ("time (s),A\n0,1\n9,1", {"time": {"Units": "min"}}, "in s here, and in min in"),
    ],
)
def test_faults_are_named(table, sidecar, message, put):
    put("a.json", sidecar)
    with pytest.raises(io.FileError, match=message):
        io.read_scan(put("a.csv", table))


def test_decay_is_corrected_to_time_zero(put):
    rate = np.log(2) / (20.36 * 60)
    put("a.json", {"ImageDecayCorrected": False, "TracerRadionuclide": "[11C]"})
    with pytest.warns(UserWarning, match="corrected for decay"):
        scan = io.read_scan(path := put("a.csv", TACS))
    instants = np.array(START)[:, None] + np.outer(DURATION, np.arange(0.5, 1000) / 1000)
    assert_allclose(scan.curves * np.exp(-rate * instants).mean(1), CURVES)
    put("a.json", {"ImageDecayCorrectionTime": 20.36 * 60, "TracerRadionuclide": "C11"})
    with pytest.warns(UserWarning, match="ImageDecayCorrectionTime"):
        assert_allclose(io.read_scan(path).curves, 2 * CURVES)


def test_a_derivative_inherits_its_metadata_and_finds_its_own_blood(put, tmp_path):
    put("dataset_description.json", {})
    put("pet.json", {"Units": "MBq/mL", "InjectionStart": -20})
    put("blood.json", {"Units": "kBq/mL"})
    put("sub-1/pet/sub-1_run-1_pet.json", {"Units": "Bq/mL"})
    put("sub-1/pet/sub-1_run-2_pet.json", {"Units": "nCi/mL"})
    own = put("sub-1/pet/sub-1_run-1_recording-manual_blood.tsv", BLOOD)
    put("sub-1/pet/sub-1_run-2_recording-manual_blood.tsv", "not this one")
    put("sourcedata/sub-1_tacs.tsv", TACS)
    path = put("derivatives/prep/sub-1/pet/sub-1_run-1_seg-a_tacs.tsv", TACS)
    assert io.find_scans(tmp_path) == [path]
    scan = io.read_scan(path)
    assert (scan.unit, scan.blood_files) == ("Bq/mL", (own,))
    assert_allclose(scan.frames.start, [20, 80, 200])
    assert_allclose([scan.blood.time, scan.blood.plasma], [[20, 50, 320], [0, 8e3, 2e3]])
    assert_allclose(io.read_scan(path, blood_unit="Bq/mL").blood.plasma, [0, 8, 2])


def test_blood_of_no_stated_unit_or_name_is_not_used_in_silence(put):
    blood, path = put("blood.csv", BLOOD), put("anna_tacs.csv", TACS)
    assert io.read_scan(path).blood is None
    with pytest.warns(UserWarning, match="no unit of activity is stated, so Bq/mL was assumed"):
        assert_allclose(io.read_scan(path, blood=blood, unit="Bq/mL").blood.plasma, [0, 8, 2])
    with pytest.raises(io.FileError, match="'kBq/mL' cannot be converted to 'SUV'"):
        io.read_scan(path, blood=blood, unit="SUV", blood_unit="kBq/mL")


def test_manual_and_autosampler_samples_are_merged(put):
    header = "Time (min),Plasma (kBq/mL),Whole blood (kBq/mL),Parent fraction (%)"
    manual = put("recording-manual_blood.csv", f"{header}\n1,20,10,80\n2,8,4,60\n10,4,2,50\n")
    automatic = put(
        "recording-autosampler_blood.csv", "time,whole_blood (Bq/mL)\n0,0\n30,40000\n60,10000\n"
    )
    blood = io.read_blood(automatic, manual)
    assert_allclose(blood.time, [0, 30, 60, 120, 600])
    assert_allclose(blood.whole_blood, [0, 40, 10, 4, 2])
    assert_allclose(blood.plasma, [0, 80 * 0.9, 20 * 0.8, 8 * 0.6, 4 * 0.5])
    with pytest.raises(io.FileError, match="has no plasma samples"):
        io.read_blood(automatic)
    with pytest.warns(UserWarning, match="autosampler_blood.csv is of the same scan"):
        io.read_blood(manual)


def test_blood_is_sorted_and_missing_cells_are_dropped_by_column(put):
    path = put("b.csv", "time,aif,blood\n0,0,0\n20,6,n/a\n10,8,5\n30,1,1\n30,3,n/a\n")
    with pytest.warns(UserWarning, match="line 4: the blood times are out of order"):
        blood = io.read_blood(path, to=None)
    assert_allclose([blood.plasma, blood.whole_blood], [[0, 8, 6, 2], [0, 5, 3, 1]])


def test_a_parent_fraction_is_never_lost_or_misread_in_silence(put):
    with pytest.warns(UserWarning) as warned:
        io.read_blood(put("b.csv", "time,plasma,blood,intact\n0,0,0,1\n9,2,1,.5\n"), to=None)
    assert "'intact' are not known" in str(warned[0].message)
    assert "not corrected for metabolites" in str(warned[-1].message)
    with pytest.raises(io.FileError, match=r"line 2: the parent fraction 100 .*\(%\)"):
        io.read_blood(put("b.csv", "time,plasma,parent_fraction\n0,0,100\n9,2,50\n"))


@pytest.mark.parametrize("name", ["pet001", "pet003", "pet004"])
def test_end_times_given_as_durations_are_named(name, reference_data, tmp_path):
    sidecar = next((reference_data / "pet/bids" / name).rglob("*_pet.json"))
    shutil.copy(sidecar, tmp_path / "pet.json")
    count = len(json.loads(sidecar.read_text())["FrameDuration"])
    nibabel.Nifti1Image(np.ones((1, 1, 1, count)), AFFINE).to_filename(tmp_path / "pet.nii")
    with pytest.raises(io.FileError, match=r"pet\.json: .*FrameDuration.*look like end times"):
        io.read_scan(tmp_path / "pet.nii")


def test_measured_blood_without_whole_blood_keeps_every_sample(reference_data):
    path = next((reference_data / "pet/bids/pet003").rglob("*_blood.tsv"))
    with pytest.warns(UserWarning, match="no whole blood"):
        blood = io.read_blood(path)
    _, total, fraction = np.genfromtxt(path, skip_header=1).T
    assert_allclose(blood.whole_blood, total / 1000)
    known = np.isfinite(fraction)
    assert_allclose(blood.plasma[known] / blood.whole_blood[known], fraction[known], atol=0.04)


def test_a_measured_autosampler_gives_the_peak_and_manual_samples_the_tail(reference_data):
    automatic, manual = sorted((reference_data / "pet/bids/pet001").rglob("*_blood.tsv"))
    blood = io.read_blood(manual, automatic)
    assert_allclose(blood.whole_blood[:901], np.loadtxt(automatic, skiprows=1)[:, 1])
    _, total, _, fraction, *_ = np.loadtxt(manual, skiprows=1).T
    assert_allclose(blood.plasma[901:], (total * fraction)[4:])


@pytest.fixture
def volumes(put, rng):
    put("pet.json", TIMES)
    values = rng.uniform(1, 2, (4, 3, 2, 3)).astype(np.float32)
    return put("pet.nii.gz", values), values


def test_a_mask_selects_voxels_and_maps_keep_the_space(volumes, put, tmp_path):
    path, values = volumes
    image = nibabel.Nifti2Image(values, None)
    image.set_sform(AFFINE, "mni")
    image.set_qform(np.diag([-1.5, 2, 3, 1]), "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(path)
    inside = values[..., 0] > 1.5
    scan = io.read_scan(path, mask=put("mask.nii", inside.astype(np.uint8)))
    assert_array_equal(scan.curves, values[inside])
    io.write_map(tmp_path / "map.nii.gz", scan.curves[:, 1], scan)
    written = nibabel.load(tmp_path / "map.nii.gz")
    assert_array_equal(written.get_fdata(), np.where(inside, values[..., 1], np.nan))
    np.testing.assert_equal(written.get_sform(coded=True), image.get_sform(coded=True))
    np.testing.assert_equal(written.get_qform(coded=True), image.get_qform(coded=True))
    assert written.header.get_xyzt_units() == ("mm", "unknown")


def test_labels_give_named_mean_curves(volumes, put):
    path, values = volumes
    labels = np.zeros((4, 3, 2), np.int16)
    labels[0], labels[2:] = 17, 3
    put("dseg.tsv", "index\tname\n17\tLeft hippocampus\n20\tAbsent\n")
    scan = io.read_scan(path, labels=put("dseg.nii", labels))
    assert scan.regions == ["3", "Left hippocampus"]
    assert_allclose(scan.curves, [values[labels == n].mean(0, float) for n in (3, 17)])


def test_scaled_integers_and_a_table_of_frames(put, tmp_path):
    image = nibabel.Nifti1Image(np.arange(3, dtype=np.int16).reshape(1, 1, 1, 3), AFFINE)
    image.header.set_slope_inter(0.5, 10)
    image.to_filename(path := tmp_path / "scan.nii")
    with pytest.raises(io.FileError, match=r"no JSON file .* --frames"):
        io.read_scan(path)
    scan = io.read_scan(path, frames=put("times.csv", TACS))
    assert_array_equal([scan.curves[0], scan.frames.start], [[10, 10.5, 11], START])


def test_images_that_do_not_go_together_are_refused(volumes, put, tmp_path):
    path, values = volumes
    nibabel.Nifti1Image(values[..., 0], np.eye(4)).to_filename(tmp_path / "moved.nii")
    for options, message in [
        ({"mask": put("small.nii", values[1:, ..., 0])}, r"shape \(3, 3, 2\), and the scan"),
        ({"mask": tmp_path / "moved.nii"}, "another affine"),
        ({"mask": put("empty.nii", 0 * values[..., 0])}, "zero everywhere"),
        ({"mask": path}, "has 3 axes"),
        ({"labels": put("soft.nii", values[..., 0])}, "holds fractions"),
        ({"frames": put("two.csv", "time\n1\n2")}, "3 volumes, but times are given for 2"),
    ]:
        with pytest.raises(io.FileError, match=message):
            io.read_scan(path, **options)
    with pytest.raises(io.FileError, match="a dynamic scan has 4 axes"):
        io.read_scan(tmp_path / "soft.nii")


def test_damaged_and_huge_images_are_refused_before_allocating(volumes, put):
    path, values = volumes
    whole = path.read_bytes()
    header = nibabel.Nifti1Image(values, AFFINE).header
    header.set_data_shape((1000, 1000, 500, 3))
    tracemalloc.start()
    try:
        for data, message in [
            (gzip.compress(header.binaryblock + bytes(1000)), "header claims shape"),
            (whole[:-60], "cannot be read as NIfTI"),
            (b"no image", "cannot be read as NIfTI"),
        ]:
            path.write_bytes(data)
            with pytest.raises(io.FileError, match=message):
                io.read_scan(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
