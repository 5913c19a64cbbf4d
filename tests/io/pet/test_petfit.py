"""petfit's tables: their units, their short names, and their places."""

import pytest
from numpy.testing import assert_allclose

from invjax import ModelWarning, io

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TACS = "region\tframe_start\tframe_end\tTAC\nA\t10\t70\t2\nA\t70\t190\t3\n"
BLOOD = "time\taif (Bq/mL)\tblood (Bq/mL)\n10\t0\t0\n40\t8000\t6000\n300\t2000\t3000\n"
SHARED = "derivatives/petfit/desc-combinedregions_tacs"
ANALYSIS = "derivatives/petfit/First"
IN_KBQ = {"TAC": {"Description": "no unit"}, "radioactivity": {"Units": "kBq/mL"}}


@pytest.fixture
def raw_scan(put):
    def raw_scan(entities):
        stem = f"sub-7/ses-a/pet/sub-7_ses-a_{entities}"
        put(f"{stem}_rec-acdyn_pet.json", {"Units": "Bq/mL", "InjectionStart": 10})
        return put(f"{stem}_recording-manual_blood.tsv", BLOOD)

    put(f"{SHARED}.json", IN_KBQ)
    return raw_scan


@pytest.mark.parametrize(
    "name",
    [
        "sub-7/ses-a/pet/sub-7_ses-a_trc-x_desc-combinedregions",
        "sub-7/ses-a/pet/sub-7_desc-targetregions",
        "sub-7/ses-a/pet/ses-a_desc-combinedregions",
        "sub-7/sub-7_desc-combinedregions",
    ],
)
def test_a_short_name_finds_its_scan_and_its_unit(name, put, raw_scan):
    blood = raw_scan("trc-x_run-1")
    scan = io.read_scan(put(f"{ANALYSIS}/{name}_tacs.tsv", TACS))
    assert (scan.blood_files, scan.unit) == ((blood,), "kBq/mL")
    assert_allclose([scan.frames.start, scan.curves[0]], [[0, 60], [2, 3]])
    assert_allclose(scan.blood.plasma, [0, 8, 2])


def test_a_short_name_that_fits_two_scans_gets_the_blood_of_neither(put, raw_scan):
    own, other = raw_scan("trc-x"), raw_scan("trc-y")
    other.unlink()
    path = put(f"{ANALYSIS}/sub-7/ses-a/pet/sub-7_desc-combinedregions_tacs.tsv", TACS)
    assert io.read_scan(path).blood is None
    with pytest.warns(ModelWarning, match="are of ses-a and ses-b"):
        io.read_scan(path, blood=put("sub-7_ses-b_blood.tsv", BLOOD))
    assert io.read_scan(put(path.with_name(f"trc-x_{path.name}"), TACS)).blood_files == (own,)


def test_the_nearest_statement_of_the_unit_holds(put, raw_scan, tmp_path):
    raw_scan("trc-x")
    path = put(f"{ANALYSIS}/sub-7/ses-a/pet/sub-7_desc-combinedregions_tacs.tsv", TACS)
    own = put(f"{ANALYSIS}/desc-combinedregions_tacs.json", {"TAC": {"Units": "MBq/mL"}})
    assert io.read_scan(path).unit == "MBq/mL"
    own.unlink()
    (tmp_path / f"{SHARED}.json").unlink()
    with pytest.warns(UserWarning, match="petfit's usual kBq/mL was assumed"):
        assert io.read_scan(path).unit == "kBq/mL"
    assert io.read_scan(path, unit="Bq/mL").blood.plasma[1] == 8000


def test_a_study_lists_its_scans_and_has_their_references(put, raw_scan, tmp_path):
    put(f"{SHARED}.tsv", "every scan")
    path = put(f"{ANALYSIS}/sub-7/pet/sub-7_desc-targetregions_tacs.tsv", TACS)
    reference = "frame_start\tframe_end\tRefTAC\tRefTAC_original\n10\t70\t1\t9\n70\t190\t4\t9\n"
    put(path.with_name("sub-7_desc-ref_tacs.tsv"), reference)
    assert io.find_scans(tmp_path, references=False) == [path]
    assert_allclose(io.read_scan(path, reference="ref").reference.curve, [1, 4])


def test_a_static_scan_has_one_row_for_each_region(put):
    scan = io.read_scan(put("a.csv", "region,start,end,TAC\nA,3000,4200,2\nB,3000,4200,5\n"))
    assert (scan.regions, scan.curves.tolist()) == (["A", "B"], [[2], [5]])
