"""Which files belong to a scan, and the regions that a study makes of it."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from invjax import ModelWarning, io
from invjax import kinetics as kin

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TACS = "start,end,Left-Cb,Right-Cb,Putamen\n0,60,1,5,7\n60,120,2,6,9\n"
BLOOD = "time,parent_plasma,whole_blood\n0,0,0\n30,8,6\n300,2,3\n"
MORPH = "index\tname\tvolume-mm3\n8\tRight-Cb\t100\n7\tLeft-Cb\t300\n9\tPutamen\t50\n"
HALF_LIFE = 20.36 * 60


def test_a_scan_gets_no_other_persons_blood(put):
    own, path = put("1_2_blood.csv", BLOOD), put("1_2_tacs.csv", TACS)
    for name in ("2_1_blood.csv", "2_blood.csv"):
        put(name, "not this one")
    put("2_1_tacs.json", {"Units": "not these"})
    assert io.read_scan(path).blood_files == (own,) and io.read_scan(path).unit is None
    own.unlink()
    assert io.read_scan(path).blood is None


def test_blood_that_is_named_for_another_scan(put):
    path, other = put("sub-1_ses-a_tacs.csv", TACS), put("sub-2_blood.csv", BLOOD)
    with pytest.warns(ModelWarning, match="are of sub-1 and sub-2"):
        io.read_scan(path, blood=other)
    with pytest.raises(io.FileError, match="are of sub-1 and sub-2"):
        io.read_blood(put("sub-1_blood.csv", BLOOD), other)
    with pytest.warns(ModelWarning, match="ses-a and no session"):
        io.read_scan(path)


def test_two_sources_that_disagree(put):
    one = put("a.csv", BLOOD)
    assert_allclose(io.read_blood(one, put("b.csv", BLOOD), to=None).plasma, [0, 8, 2])
    with pytest.warns(ModelWarning, match="both give the parent plasma, and differ by"):
        io.read_blood(one, put("c.csv", BLOOD.replace("8", "80")), to=None)


@pytest.mark.parametrize("first", ["0,0,0,0", "10,0,0,0", "10,0,0,0.2"])
def test_a_fraction_beside_no_activity_is_no_measurement(first, put):
    path = put("b.csv", f"time,plasma,blood,parent_fraction\n{first}\n100,10,8,0.9\n900,4,3,0\n")
    blood = io.read_blood(path, to=None)
    assert blood.parent_fraction[0] > 0.98
    assert_allclose(blood.plasma, [0, 9, 0])


def test_a_first_fraction_of_0_does_not_bend_the_hill_curve():
    time, values = [120.0, 300, 600, 1800, 3600], [0.95, 0.85, 0.7, 0.45, 0.3]
    with_zero = kin.fit_parent_fraction([0, *time], [0, *values])
    assert_allclose(with_zero(time), kin.fit_parent_fraction(time, values)(time))


@pytest.mark.parametrize(
    ("fields", "factor", "message"),
    [
        ({"ScaleFactor": [1, 2]}, 1, "ScaleFactor is not 1"),
        ({"DecayCorrection": "START"}, 2, "DecayCorrection is START"),
        ({"DecayCorrection": "NONE"}, 2 ** (1 + 0.5 / HALF_LIFE), "DecayCorrection is NONE"),
        ({"DecayCorrection": "NONE", "ImageDecayCorrected": True}, 1, "contradicts"),
        ({"DecayCorrection": "START", "ImageDecayCorrectionTime": 0}, 1, "contradicts"),
    ],
)
def test_fields_that_bear_on_scaling_or_decay(fields, factor, message, put):
    times = {"FrameTimesStart": [HALF_LIFE, 2000], "FrameDuration": [1, 1]}
    path, base = put("a.csv", "A\n1\n2\n"), times | {"TracerRadionuclide": "C11"}
    put("a.json", base | {"DecayCorrection": "ADMIN", "ScaleFactor": [1, 1]})
    assert io.read_scan(path).curves[0, 0] == 1
    put("a.json", base | fields)
    with pytest.warns(UserWarning, match=message):
        assert_allclose(io.read_scan(path).curves[0, 0], factor, rtol=1e-6)


def test_runs_of_one_injection_are_joined_on_one_clock(put, tmp_path):
    first, second = (put(f"sub-1_run-{run}_tacs.csv", TACS) for run in (1, 2))
    assert io.find_scans(tmp_path) == [first, second], "frames that overlap had two injections"
    put("sub-1_pet.json", {"TracerRadionuclide": "C11"})
    put("sub-1_run-2_pet.json", {"InjectionStart": -HALF_LIFE})
    put("sub-1_run-1_blood.csv", BLOOD)
    put("sub-1_run-2_blood.csv", "time,parent_plasma,whole_blood\n60,0.5,0.5\n120,0.25,0.25\n")
    assert io.find_scans(tmp_path) == [first]
    scan = io.read_scan(second)
    assert scan.files == (first, second)
    assert_allclose(scan.frames.start, [0, 60, HALF_LIFE, HALF_LIFE + 60])
    assert_allclose(scan.curves[2], [7, 9, 14, 18])
    assert_allclose([scan.blood.time[-1], scan.blood.plasma[-1]], [HALF_LIFE + 120, 0.5])
    assert len(io.read_scan(second, join_runs=False).frames) == 2
    put(second.name, TACS.replace("Putamen", "Caudate"))
    with pytest.raises(io.FileError, match="has other regions"):
        io.read_scan(first)


def test_derivatives_kept_elsewhere_find_their_blood(put, tmp_path):
    path = put("work/prep/sub-1/pet/sub-1_seg-a_tacs.csv", TACS)
    own = put("data/sub-1/pet/sub-1_recording-manual_blood.csv", BLOOD)
    put("data/dataset_description.json", {})
    assert io.read_scan(path).blood is None
    assert io.read_scan(path, raw=tmp_path / "data").blood_files == (own,)
    put("work/prep/dataset_description.json", {"DatasetLinks": {"raw": own.parents[2].as_uri()}})
    with pytest.warns(UserWarning, match="was taken as the raw data set"):
        assert io.read_scan(path).blood_files == (own,)
    shutil.move(tmp_path / "data", tmp_path / "work/rawdata")
    assert io.read_scan(path).blood is None, "only a derivative looks beside itself"
    put("work/prep/dataset_description.json", {"DatasetType": "derivative"})
    with pytest.warns(UserWarning, match="rawdata was taken as the raw data set"):
        assert io.read_scan(path).blood.plasma.tolist() == [0, 8, 2]


def test_regions_are_merged_by_the_persons_own_volumes(put):
    path = put("prep/sub-1/ses-a/pet/sub-1_ses-a_seg-x_tacs.csv", TACS)
    regions = {"Cb": "*-cb", "Putamen": ["Putamen"]}
    with pytest.warns(ModelWarning, match="members of 'Cb' count equally"):
        assert_allclose(io.read_scan(path, regions=regions).curves, [[3, 4], [7, 9]])
    put("prep/sub-1/anat/sub-1_desc-preproc_seg-y_morph.tsv", "not this one")
    put("prep/sub-1/anat/sub-1_desc-preproc_seg-x_morph.tsv", MORPH)
    table = put("r.csv", "Ours\nregion,member\nCb,Left-Cb\nPutamen,Putamen\nCB,Right-Cb\n")
    for given in (regions, table):
        scan = io.read_scan(path, regions=given, reference="cb")
        assert (scan.regions, scan.volumes.tolist()) == (["Cb", "Putamen"], [400, 50])
        assert_allclose([*scan.curves, scan.reference.curve], [[2, 3], [7, 9], [2, 3]])
    with pytest.raises(io.FileError, match="needs the volumes of 'Left-Cb'"):
        io.read_scan(path, regions=regions, volumes=put("v.tsv", MORPH.replace("Left", "x")))
    put(path, TACS.replace(",5,", ",0,").replace(",6,", ",0,"))
    with pytest.warns(ModelWarning, match="empty regions 'Right-Cb' were left out"):
        assert_allclose(io.read_scan(path, regions=regions).curves[0], [1, 2])


def test_labels_are_merged_by_their_voxels(put, rng):
    put("pet.json", {"FrameTimesStart": [0, 60], "FrameDuration": [60, 60]})
    values, labels = rng.uniform(1, 2, (4, 1, 1, 2)), np.int16([1, 2, 2, 3]).reshape(4, 1, 1)
    scan = io.read_scan(put("pet.nii", values), labels=put("l.nii", labels), regions={"A": "1,2"})
    assert_allclose(scan.curves[0], values[:3].mean(axis=(0, 1, 2)))


def test_a_reference_in_a_table_of_its_own(put, tmp_path):
    path = put("sub-1_desc-preproc_seg-a_tacs.csv", TACS.replace("-Cb", "-Cb (Bq/mL)"))
    own = put("sub-1_label-cb_desc-preproc_tacs.csv", "start,end,cb (kBq/mL)\n0,60,1\n60,120,3\n")
    for reference in (own, "cb"):
        assert_allclose(io.read_scan(path, reference=reference).reference.curve, [1e3, 3e3])
    assert io.find_scans(tmp_path, references=False) == [path]
    for name, text, message in [
        ("sub-2_tacs.csv", own.read_text(), "are of sub-1 and sub-2"),
        ("r.csv", "start,end,cb\n0,30,1\n30,120,3\n", "has other frames"),
        ("r.csv", TACS, "holds 3 regions"),
    ]:
        with pytest.raises(io.FileError, match=message):
            io.read_scan(path, reference=put(name, text))


def test_petprep_volumes_name_the_regions_of_its_curves(reference_data):
    path = io.find_scans(reference_data / "pet/bids/ds004869")[0]
    morph = next((reference_data / "pet/petprep_morph").glob("*.tsv"))
    scan = io.read_scan(path, regions={"Cortex": "ctx-*"}, volumes=morph)
    curves, table = io.read_table(path), io.read_table(morph)
    sizes = dict(zip(table.text("name"), table["volume-mm3"], strict=True))
    names = [name for name in curves.names if name.startswith("ctx-")]
    assert_allclose(scan.curves[0], np.average(curves.numbers(names), 1, [sizes[n] for n in names]))
