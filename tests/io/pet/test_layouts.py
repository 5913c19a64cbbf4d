"""The tables of other tools give the same scan and the same blood."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from invjax import ModelWarning, io

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LONG = [
    "01,A,900,70,0,60,1.5,2",
    "01,A,900,70,60,180,3.5,4",
    "01,B,300,70,0,60,2.5,2",
    "01,B,300,70,60,180,4.5,4",
]
PETFIT = "sub,region,volume_mm3,BMI,frame_start,frame_end,TAC,seg_meanTAC\n"
LAYOUTS = {
    "petfit": PETFIT + "\n".join(LONG),
    "PETPAL": "frame_start(min),frame_end(min),A,A_unc,B,b_UNC\n"
    "0,1,1.5,.1,2.5,.2\n1,3,3.5,.3,4.5,.4",
    "kinfitr": "Times,Weights,StartTime,Duration,A,B\n0,0,0,0,0,0\n"
    "30,1,0,60,1.5,2.5\n120,1,60,120,3.5,4.5",
    "PMOD": "start[minutes],end[kBq/cc],A,B\n0,1,1.5,2.5\n1,3,3.5,4.5",
    "Turku": "DFT,A,B\nstudy,.,.\nkBq/mL,pl01,pl02\nTimes (min),900,300\n"
    "0.0,1.0,1.5,2.5\n1.0,3.0,3.5,4.5",
}


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", "   "])
@pytest.mark.parametrize("tool", LAYOUTS)
def test_each_layout_gives_the_same_scan(tool, delimiter, put):
    path = put("a.txt", LAYOUTS[tool].replace(",", delimiter))
    scan = io.read_scan(path)
    assert scan.regions == ["A", "B"]
    assert_allclose(scan.curves, [[1.5, 3.5], [2.5, 4.5]])
    assert_allclose([scan.frames.start, scan.frames.duration], [[0, 60], [60, 120]])
    if tool in ("petfit", "Turku"):
        assert_allclose(io.read_scan(path, regions={"AB": "*"}).curves, [[1.75, 3.75]])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.permutations([0, 0, 1, 1]))
def test_the_regions_of_a_long_table_may_interleave(put, order):
    rows = iter(LONG[:2]), iter(LONG[2:])
    scan = io.read_scan(put("a.csv", PETFIT + "\n".join(next(rows[i]) for i in order)))
    assert_allclose(scan.curves[scan.regions.index("B")], [2.5, 4.5])


def test_turku_hemispheres_weights_and_middles(put):
    text = "DFT\tput\tput\tweight\ns1\tdx\tsin\t.\nkBq/ml\t.\t.\t.\nTime (sec)\t.\t.\t.\n"
    scan = io.read_scan(put("a.dft", text + "30\t1\t2\t0.5\n90\t3\t4\t1\n# a remark\n"))
    assert (scan.regions, scan.unit, scan.frames.duration) == (
        ["put dx", "put sin"],
        "kBq/ml",
        None,
    )
    assert_allclose(scan.weights, [0.5, 1])


def test_columns_that_are_no_curves(put):
    path = put("a.tsv", "FrameReferenceTime\tmean_activity\tuncertainty\n0.5\t5\t1\n1.5\t7\t2\n")
    scan = io.read_scan(path, time_unit="min")
    assert (scan.regions, scan.frames.start.tolist()) == (["mean_activity"], [30, 90])
    with pytest.warns(UserWarning, match="never change are not regions: 'dose'"):
        scan = io.read_scan(
            put("b.csv", "time,dose,A,B\n" + "".join(f"{t},370,{t},0\n" for t in range(9)))
        )
    assert scan.regions == ["A", "B"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PETFIT + "\n".join(LONG[:3]), "line 4: 'B' has other frames than 'A'"),
        (PETFIT + "\n".join(LONG + ["02" + row[2:] for row in LONG]), "holds several scans"),
        (PETFIT.replace("TAC,", "x,", 1) + "\n".join(LONG), "which column is the activity"),
        (PETFIT + "\n".join(LONG).replace("300", "inf"), "line 4: the volume is negative or inf"),
        ("DFT,A\ns,.\n0,1,2\n1,2,3\n2,3,4", "starts as a DFT file"),
    ],
)
def test_faults_are_named(text, message, put):
    with pytest.raises(io.FileError, match=message):
        io.read_scan(put("a.csv", text))


def test_pmod_keeps_one_curve_in_each_file(put):
    def curve(name, column, *values):
        rows = "".join(f"{t}\t{v}\n" for t, v in zip((0, 1, 10), values, strict=True))
        return put(name, f"sample-time[minutes]\t{column}\n{rows}")

    whole = curve("a.bld", "whole-blood[kBq/cc]", 0, 40, 4)
    fraction = curve("b.crv", "parent-fraction[1/1]", 1, 0.9, 0.5)
    for files in (
        [curve("c.bld", "Parent[Bq/cc]", 0, 45e3, 3e3)],
        [curve("d.bld", "plasma-fraction[1/1]", 1, 1.25, 1.5), fraction],
        [
            curve("plasma.crv", "value[kBq/cc]", 0, 50, 6),
            curve("s_pf.crv", "value[%]", 100, 90, 50),
        ],
    ):
        blood = io.read_blood(whole, *files)
        assert_allclose(
            [blood.time, blood.plasma, blood.whole_blood], [[0, 60, 600], [0, 45, 3], [0, 40, 4]]
        )
    free = curve("e.crv", "value[kBq/cc]", 0, 50, 6)
    with pytest.warns(UserWarning, match="was taken as plasma"):
        assert_allclose(io.read_blood(whole, free, fraction).plasma, [0, 45, 3])
    with pytest.warns(ModelWarning, match="whole blood stands in"):
        assert_allclose(io.read_blood(whole, fraction).plasma, [0, 36, 2])
    with pytest.raises(io.FileError, match="says what it holds"):
        io.read_blood(free, curve("f.crv", "value[kBq/cc]", 0, 40, 4))


def test_bloodstream_output_is_found_and_read(put, tmp_path):
    path = put(
        "derivatives/prep/sub-1/pet/sub-1_tacs.csv", "start,end,A (kBq/mL)\n0,60,1\n60,600,2"
    )
    stem = "derivatives/bloodstream/{}/sub-1/pet/sub-1_inputfunction"
    put(stem.format("one") + ".tsv", "time\tblood\tAIF\n0\t0\t0\n1\t900\t1000\n10\t20\t10\n")
    units = {"time": "min", "AIF": "Bq", "blood": "Bq"}
    put(stem.format("one") + ".json", {name: {"Units": [unit]} for name, unit in units.items()})
    blood = io.read_scan(path).blood
    assert_allclose([blood.time, blood.plasma], [[0, 60, 600], [0, 1, 0.01]])
    put(stem.format("two") + ".tsv", "")
    with pytest.raises(io.FileError, match="could be its blood"):
        io.read_scan(path)
    chosen = io.read_scan(path, blood=tmp_path / "derivatives/bloodstream/one")
    assert np.array_equal(chosen.blood.plasma, blood.plasma)
