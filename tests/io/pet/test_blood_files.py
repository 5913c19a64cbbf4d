"""Each blood file is read as what it holds, in the unit that it has."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from invjax import ModelWarning, io

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WHOLE, RATIO, FRACTION = np.array([[0, 40, 4], [1.2, 1.25, 1.6], [1, 0.9, 0.5]])
INPUT = WHOLE * RATIO * FRACTION


@pytest.fixture
def curve(put):
    def curve(name, column, values, minutes=(0, 1, 10)):
        rows = "".join(f"{t}\t{v}\n" for t, v in zip(minutes, values, strict=True))
        return put(name, f"time[minutes]\t{column}\n{rows}")

    return curve


@pytest.fixture
def whole(curve):
    return curve("a.bld", "whole-blood[kBq/cc]", WHOLE)


@pytest.fixture
def fraction(curve):
    return curve("b.bld", "parent-fraction[1/1]", FRACTION)


@pytest.mark.parametrize(
    ("name", "column", "values"),
    [
        ("P07 PlasmaToBloodRatio.txt", "value[kBq/cc]", RATIO),
        ("p07plasmawholebloodratio.crv", "value[uCi/cc]", RATIO),
        ("PLASMA_FRACTION.bld", "value[kBq/cc]", RATIO),
        ("plasma-over-WB.txt", "value", RATIO),
        ("ratio.txt", "plasma[1/1]", RATIO),
        ("ratio.txt", "value[kBq/cc]\tremark", [f"{ratio}\tfine" for ratio in RATIO]),
        ("c.txt", "plasma-fraction[%]", 100 * RATIO),
        ("c.txt", "plasma-fraction[1/1]", [0, *RATIO[1:]]),
        ("WholeBloodPlasmaRatio.txt", "value[kBq/cc]", 1 / RATIO),
        ("ratio_blood_to_plasma.txt", "value[1/1]", 1 / RATIO),
        ("c.txt", "BPR", 1 / RATIO),
        ("PlasmaConcentration.txt", "value[kBq/cc]", WHOLE * RATIO),
        ("sub-PF_plasma.txt", "value[MBq/cc]", WHOLE * RATIO / 1e3),
        ("ratio_study.txt", "plasma[kBq/cc]", WHOLE * RATIO),
    ],
)
def test_plasma_or_its_ratio_either_way_up(name, column, values, curve, whole, fraction):
    assert_allclose(io.read_blood(whole, fraction, curve(name, column, values)).plasma, INPUT)


@pytest.mark.parametrize(
    ("name", "column", "values"),
    [
        ("ParentFraction.txt", "value[kBq/cc]", FRACTION),
        ("plasma_parent_ratio.txt", "value[kBq/cc]", FRACTION),
        ("parent_frac.txt", "parent", FRACTION),
        ("metabolites.txt", "value[%]", 100 * FRACTION),
    ],
)
def test_a_parent_fraction_is_no_activity(name, column, values, curve, whole):
    plasma = curve("c.bld", "plasma[kBq/cc]", WHOLE * RATIO)
    assert_allclose(io.read_blood(whole, plasma, curve(name, column, values)).plasma, INPUT)


def test_a_name_and_a_header_that_disagree(curve, whole, fraction):
    with pytest.warns(UserWarning, match="was taken as the plasma ratio"):
        blood = io.read_blood(whole, fraction, curve("ratio.bld", "plasma[kBq/cc]", RATIO))
    assert_allclose(blood.plasma, INPUT)
    with pytest.raises(io.FileError, match="is named as a plasma ratio, but is in kBq/cc"):
        io.read_blood(whole, fraction, curve("ratio.bld", "value[kBq/cc]", WHOLE))
    with pytest.raises(io.FileError, match="parent fraction 100 is not from 0 to 1"):
        io.read_blood(whole, curve("parent_fraction.bld", "value", 100 * FRACTION))
    with pytest.warns(ModelWarning, match="plasma is 0.0013 times the whole blood"):
        io.read_blood(whole, fraction, curve("c.bld", "plasma[Bq/cc]", WHOLE * RATIO))


def test_a_ratio_of_0_at_the_start_does_not_shrink_the_peak(curve, fraction):
    dense = curve("a.bld", "whole-blood[kBq/cc]", [0, 80, 40, 4], (0, 0.5, 1, 10))
    ratio = curve("c.bld", "plasma-fraction[1/1]", [0, 1.25, 1.6])
    assert_allclose(io.read_blood(dense, ratio, fraction, metabolites="linear").plasma[1], 95)


def test_plasma_that_starts_after_the_peak_takes_it_from_whole_blood(curve, fraction):
    dense = curve("a.bld", "whole-blood[kBq/cc]", [0, 80, 40, 4], (0, 0.5, 1, 10))
    plasma = curve("c.bld", "plasma[kBq/cc]", WHOLE * RATIO)
    with pytest.warns(UserWarning, match="plasma starts at 60 s, after the peak"):
        blood = io.read_blood(dense, plasma, fraction)
    assert_allclose(blood.plasma, [0, 80 * 1.25 * 0.95, *INPUT[1:]])


def test_the_unit_after_end_is_that_of_every_curve(put):
    def framed(name, header, *rows):
        return put(name, f"start[minutes]\t{header}\n0\t1\t{rows[0]}\n1\t3\t{rows[1]}\n")

    both = framed("a.tac", "end[nCi/cc]\tplasma\twhole-blood[Bq/cc]", "100\t3000", "10\t300")
    blood = io.read_blood(both, framed("b.tac", "end[%]\tparent", 90, 50), to="Bq/mL")
    assert_allclose(
        [blood.time[-2:], blood.plasma[-2:], blood.whole_blood[-2:]],
        [[30, 120], [3330, 185], [3000, 300]],
    )
    assert io.read_scan(framed("c.tac", "end[g/ml]\tA", 1, 2)).unit == "g/ml"


@pytest.mark.parametrize("unit", ["MBq.L-1", "kBq mL^-1", "kBq·cm⁻³", "kBq*cc-1"])
def test_units_with_negative_powers(unit, curve, whole):
    assert_allclose(io.read_blood(whole, curve("c.txt", f"aif [{unit}]", INPUT)).plasma, INPUT)


def test_the_columns_of_a_template_are_no_measurements(put):
    path = put("blood.csv", "time,plasma,blood,parent_fraction\n0,0,0,0\n30,8,0,0\n90,2,0,0\n")
    put("blood.json", {"WholeBloodAvail": False, "MetaboliteAvail": "false", "PlasmaAvail": False})
    with pytest.warns(UserWarning) as warned:
        blood = io.read_blood(path, to=None)
    assert_allclose([blood.plasma, blood.whole_blood], [[0, 8, 2]] * 2)
    messages = " ".join(str(warning.message) for warning in warned)
    for doubt in ("PlasmaAvail is false", "no parent fraction", "no whole blood"):
        assert doubt in messages
