import json
from html.parser import HTMLParser
from pathlib import Path

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from invjax import Status, io
from invjax import kinetics as kin

# As many frames as the measured scans have, so that one compiled fit serves both.
DURATION = np.repeat([10.0, 60, 300], [12, 10, 15])
START = np.cumsum(DURATION) - DURATION
TIME = np.append(np.arange(0.0, 180, 5), np.geomspace(180, 5300, 20))
PLASMA = 8 * TIME * np.exp(-TIME / 25) + 12 * (np.exp(-TIME / 3000) - np.exp(-TIME / 25))
TRUTH = {"K1": np.linspace(0.1, 0.3, 6), "k2": 0.15, "k3": 0.06, "k4": 0.04}
VT = TRUTH["K1"] / 0.15 * (1 + 0.06 / 0.04)
FIXED = "--vb 0.05 --delay 2"
TABLE = "kinetics tacs.tsv --out out"


@pytest.fixture(scope="module")
def curves():
    params, blood = TRUTH | {"vB": 0.05, "delay": 2.0}, kin.Blood(TIME, PLASMA, 0.8 * PLASMA)
    return np.asarray(kin.simulate(kin.TwoTissue(), params, kin.Frames(START, DURATION), blood))


def write_blood(path="blood.tsv", scale=1, seconds=1, count=None):
    columns = {"time": TIME / seconds, "parent_plasma": PLASMA, "whole_blood": 0.8 * PLASMA}
    io.write_table(path, {k: v[:count] * (1 if k == "time" else scale) for k, v in columns.items()})


def write_tacs(regions, path="tacs.tsv", seconds=1):
    times = {"frame_start": START / seconds, "frame_duration": DURATION / seconds}
    io.write_table(path, times | regions)


@pytest.fixture
def files(command, curves):
    write_blood()
    write_tacs({"A": curves[0], "B": curves[1]})


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_table_in_minutes_with_awkward_names(command, curves):
    names = ["=1+1", "$x_{$", "../up"]
    write_tacs(dict(zip(names, curves, strict=False)), seconds=60)
    write_blood(seconds=60)
    done = command(f"{TABLE} --blood blood.tsv {FIXED} --time-unit min", render=True)
    assert (done.status, done.err) == (0, "")
    table = io.read_table("out/parameters.tsv")
    assert (table.text("region"), table.text("status")) == (names, ["SUCCESS"] * 3)
    assert "\n'=1+1\t" in Path("out/parameters.tsv").read_text()
    assert_allclose([table["K1"], table["VT"]], [TRUTH["K1"][:3], VT[:3]], rtol=1e-4)
    assert summary()["files"] == ["fits.png", "parameters.tsv"]
    assert (summary()["units"]["K1"], summary()["options"]["vb"]) == ("mL/cm3/min", 0.05)
    assert Path("out/fits.png").read_bytes().startswith(b"\x89PNG")


def test_measured_tables_give_the_answers_of_the_library(command, reference_data):
    tacs, blood = (reference_data / f"pet/pbr28/cgyu_1_{kind}.tsv" for kind in ("tacs", "blood"))
    assert command(f"kinetics --out out {FIXED}", tacs, "--blood", blood).status == 0
    start, duration, weights, *regions = np.loadtxt(tacs, skiprows=1).T
    time, whole_blood, plasma = np.loadtxt(blood, skiprows=1).T
    fit = kin.fit(
        kin.TwoTissue(),
        np.array(regions),
        kin.Frames(start, duration),
        kin.Blood(time, plasma, whole_blood),
        weights=weights,
        fixed={"vB": 0.05, "delay": 2.0},
    )
    table = io.read_table("out/parameters.tsv")
    for name, values in fit.params.items():
        assert_allclose([table[name], table[f"{name}_std"]], [values, fit.std()[name]], rtol=1e-9)


def test_an_image_gives_back_its_parameters_in_its_space(command, curves):
    affine = np.array([[0, -2.0, 0, 30], [1.5, 0, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])
    volumes = np.concatenate([1000 * curves, 0 * curves[:2]]).reshape(2, 2, 2, -1)
    nibabel.Nifti1Image(volumes, affine).to_filename("sub-1_pet.nii.gz")
    nibabel.Nifti1Image(np.uint8(np.arange(8) < 7).reshape(2, 2, 2), affine).to_filename("m.nii")
    fields = {"FrameTimesStart": [*START], "FrameDuration": [*DURATION], "Units": "Bq/mL"}
    Path("sub-1_pet.json").write_text(json.dumps(fields))
    write_blood("sub-1_recording-manual_blood.tsv")
    Path("sub-1_recording-manual_blood.json").write_text('{"Units": "kBq/mL"}')
    done = command(f"kinetics sub-1_pet.nii.gz --mask m.nii {FIXED} --out out")
    assert (done.status, done.err) == (0, "")
    maps = {path.name[:-7]: nibabel.load(path) for path in Path("out").glob("*.nii.gz")}
    for image in maps.values():
        assert_array_equal(image.affine, affine)
    for name, truth in (TRUTH | {"VT": VT}).items():
        assert_allclose(maps[name].get_fdata().ravel()[:6], truth, rtol=1e-4)
        assert np.isnan(maps[name].get_fdata()[1, 1]).all() and f"{name}_std" in maps
    statuses = [Status.SUCCESS] * 6 + [Status.NO_SIGNAL, Status.MASKED]
    assert_array_equal(maps["status"].get_fdata().ravel(), statuses)


def test_empty_regions_are_reported_and_only_other_failures_are_status_1(command, curves):
    write_blood()
    write_tacs({"good": curves[0], "other": curves[1], "huge": 1e4 * curves[0]})
    done = command(f"{TABLE} {FIXED}")
    assert done.status == 1 and "region 'huge' has UNIT_MISMATCH" in done.err
    write_tacs({"empty": 0 * curves[0]})
    assert command(f"{TABLE} {FIXED} --overwrite").status == 1
    write_tacs({"good": curves[0], "empty": 0 * curves[0], "lost": np.nan * curves[0]})
    done = command(f"{TABLE} {FIXED} --overwrite")
    assert done.status == 0 and "'empty', 'lost'" in done.err
    assert "'empty', 'lost'" in summary()["warnings"][0]
    table = io.read_table("out/parameters.tsv")
    assert table.text("status") == ["SUCCESS", "NO_SIGNAL", "NON_FINITE_INPUT"]
    assert_allclose(table["VT"], [VT[0], np.nan, np.nan], rtol=1e-4)


def test_mislabelled_blood_names_the_option_that_mends_it(command, refused, files):
    write_blood(scale=1e-3)
    assert "--blood-unit" in refused(f"{TABLE} {FIXED}")
    assert command(f"{TABLE} {FIXED} --unit Bq/mL --blood-unit kBq/mL").status == 0
    assert_allclose(io.read_table("out/parameters.tsv")["VT"], VT[:2], rtol=1e-4)
    write_blood(seconds=60)
    assert "--blood-time-unit" in refused(f"{TABLE} {FIXED} --overwrite")
    assert command(f"{TABLE} {FIXED} --overwrite --blood-time-unit min").status == 0


def test_short_blood_names_the_options_that_mend_it(command, files):
    write_blood(count=-5)
    done = command(f"{TABLE} {FIXED}")
    assert done.status == 0 and "--until" in done.err and "--tail decay" in summary()["warnings"][0]
    assert abs(io.read_table("out/parameters.tsv")["VT"][0] / VT[0] - 1) > 0.05
    assert command(f"{TABLE} {FIXED} --tail decay --overwrite").err == ""
    assert_allclose(io.read_table("out/parameters.tsv")["VT"], VT[:2], rtol=0.01)


class Called(Exception):
    pass


@pytest.fixture
def asked(command, files, monkeypatch):
    """The arguments with which the command calls `kinetics.fit`."""

    def stop(**arguments):
        raise Called(arguments)

    def run(line):
        monkeypatch.setattr(kin, "fit", stop)
        with pytest.raises(Called) as call:
            command(line)
        return call.value.args[0]

    return run


def test_options_reach_the_library(asked, curves):
    call = asked(f"{TABLE} --model 2TCM_irr --delay fit --fix k3=0.1 --bound K1=0:2 --until 720")
    assert call["model"].irreversible and call["fixed"] == {"k3": 0.1}
    assert call["bounds"] == {"K1": (0, 2), "delay": (-30, 30)}
    assert len(call["frames"]) == 22
    assert_array_equal(call["curves"], curves[:2, :22])
    call = asked(f"{TABLE} --model srtm --reference b --weights duration")
    assert_array_equal([call["input"].curve, call["weights"]], [curves[1], DURATION / 300])
    call = asked(f"{TABLE} --method glls --weights counts")
    assert isinstance(call["method"], kin.GLLS)
    product = call["weights"] * curves[:2].mean(0) / DURATION
    assert_allclose(product[2:], product[-1])


def test_the_options_for_studies_reach_the_library(asked, curves):
    call = asked(f"{TABLE} --delay scan --shared vB --merge Both=A,B")
    assert call["shared"] == ["vB", "delay"]
    assert_allclose(call["curves"], [curves[:2].mean(0)])
    call = asked(f"{TABLE} --model mrtm2 --reference A,B")
    assert isinstance(call["model"], kin.MRTM) and call["shared"] == ["k2_ref"]
    assert asked(f"{TABLE} --model mrtm2 --reference A --fix k2_ref=0.1")["shared"] == []
    call = asked(f"{TABLE} --model suvr --reference A --since 3000 --until 4000")
    assert (call["model"].until, len(call["frames"])) == (4000, 37)
    weights = [
        asked(f"{TABLE} --weights counts {more}")["weights"] for more in ("", "--half-life 300")
    ]
    assert_allclose(weights[1][-1] / weights[1][-2] / (weights[0][-1] / weights[0][-2]), 0.5)


def test_a_static_scan_gives_a_map_of_suvr(command):
    values = np.arange(1.0, 9).reshape(2, 2, 2)
    for name, image in {"pet.nii": values, "cb.nii": 1.0 * (values <= 3)}.items():
        nibabel.Nifti1Image(image, np.eye(4)).to_filename(name)
    Path("pet.json").write_text(json.dumps({"FrameTimesStart": [3000], "FrameDuration": [1200]}))
    done = command(
        "kinetics pet.nii --model suvr --reference cb.nii --since 3000 --until 4200 --out out"
    )
    assert (done.status, done.err) == (0, "")
    assert_allclose(nibabel.load("out/SUVR.nii.gz").get_fdata(), values / 2)


def test_a_doubt_is_shown_and_recorded(command, files):
    done = command(f"{TABLE} --vb 0.05 --delay 40 --weights counts")
    assert done.status == 0 and "--delay scan" in done.err and "--half-life" in done.err
    assert ["--half-life" in text for text in summary()["warnings"]] == [True, False]


def test_the_report_puts_doubtful_scans_first_and_keeps_names_as_text(command, curves):
    name = "<img src=x onerror=alert(1)>"
    Path("set").mkdir()
    for subject, count in (("sub-1", None), ("sub-2", -5), ("sub-3", 0)):
        write_tacs(
            {name: curves[0], "<b>": 0 * curves[0]} if count else {name: curves[0]},
            f"set/{subject}_tacs.tsv",
        )
        write_blood(f"set/{subject}_blood.tsv", count=count)
    assert command(f"kinetics set {FIXED} --out out").status == 1
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(Path("out/report.html").read_text(encoding="utf-8"))
    assert [text for text in texts if text.startswith("sub-")][:3] == ["sub-3", "sub-2", "sub-1"]
    assert name in texts and any("blood ends at" in text for text in texts)
    assert [a["src"][:15] for tag, a in tags if tag == "img"] == ["data:image/png;"] * 2
    assert all(a["href"].startswith("#") for _, a in tags if "href" in a)


def test_an_image_takes_a_mask_as_its_reference(asked, curves):
    nibabel.Nifti1Image(curves.reshape(6, 1, 1, -1), np.eye(4)).to_filename("pet.nii")
    for name, chosen in (("fit", [1, 0, 0, 0, 0, 0]), ("ref", [0, 0, 0, 0, 1, 1])):
        nibabel.Nifti1Image(np.uint8(chosen).reshape(6, 1, 1), np.eye(4)).to_filename(f"{name}.nii")
    options = "--frames tacs.tsv --model srtm --mask fit.nii --reference ref.nii"
    call = asked(f"kinetics pet.nii {options} --out out")
    assert_allclose([*call["curves"], call["input"].curve], [curves[0], curves[4:].mean(0)])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("kinetics none.tsv --out out", "none.tsv: No such file"),
        ("kinetics none.nii --out out", "none.nii: No such file"),
        ("kinetics . --out out --blood blood.tsv", "--blood belongs to one scan"),
        ("kinetics . --out out --images", "holds no curves"),
        ("kinetics blood.tsv --out out", "has no column of a region"),
        (f"{TABLE} --blood tacs.tsv", "needs a column plasma_radioactivity"),
        (f"{TABLE} --vb 5", "such as 0.05"),
        (f"{TABLE} --vb nan", "not a number"),
        (f"{TABLE} --vb 0.05 --fix vB=0.1", "fixed twice"),
        (f"{TABLE} --fix k9=1", "'k9'"),
        (f"{TABLE} --bound k3=1:1", "(--fix)"),
        (f"{TABLE} --model logan", "Add --since"),
        (f"{TABLE} --since 60", "--since is for logan"),
        (f"{TABLE} --model srtm", "Add --reference"),
        (f"{TABLE} --reference A", "Leave --reference out"),
        (f"{TABLE} --model srtm --reference C", "must name one of A, B"),
        (f"{TABLE} --model srtm --reference A --vb 0.05", "--vb does not apply"),
        (f"{TABLE} --mask m.nii", "only to an image"),
        (f"{TABLE} --metabolites hill", "no parent fraction"),
        (f"{TABLE} --until 5", "no frame ends by"),
        (f"{TABLE} --model suvr --reference A --since 3000", "needs its window"),
        (f"{TABLE} --model suvr --reference A --since 5000 --until 9000", "the scan is from"),
        (f"{TABLE} --shared k9", "shared names 'k9'"),
        (f"{TABLE} --vb 0.05 --shared vB", "both fixed and shared"),
        (f"{TABLE} --delay scan --method glls", "cannot share delay"),
        (f"{TABLE} --merge X=A,C", "'C', in X, must name one of"),
        (f"{TABLE} --merge X=A --merge X=B", "twice"),
        (f"{TABLE} --volumes tacs.tsv", "are for merging"),
        (f"{TABLE} --half-life -1", "half_life must be"),
    ],
)
def test_mistakes(line, message, files, refused):
    assert message in refused(line)


def test_one_bad_scan_is_reported_and_the_others_finish(command, curves):
    for name in ("a/sub-1", "b/sub-1", "a/sub-2", "a/sub-3"):
        Path("set", name).parent.mkdir(parents=True, exist_ok=True)
        write_tacs({"A": curves[0]}, f"set/{name}_tacs.tsv")
        write_blood(f"set/{name}_blood.tsv")
    Path("set/a/sub-2_tacs.tsv").write_text("frame_start,frame_end,A\n0,1,2\n1,2,x\n")
    Path("set/a/sub-3_blood.tsv").unlink()
    done = command(f"kinetics set {FIXED} --out out")
    assert done.status == 1 and "sub-2_tacs.tsv, line 3" in done.err
    states = {scan["scan"]: scan["state"] for scan in summary()["scans"]}
    assert states == {
        "sub-1": "fitted",
        "sub-2": "refused",
        "sub-3": "skipped",
        "sub-1_4": "fitted",
    }
    table = io.read_table("out/parameters.tsv")
    assert table.text("scan") == ["sub-1", "sub-1_4"]
    assert_allclose(table["VT"], VT[0], rtol=1e-4)
    assert summary("out/sub-1")["statuses"] == {"SUCCESS": 1}


def test_the_faults_of_a_measured_data_set_are_named(command, reference_data, monkeypatch):
    monkeypatch.setattr("invjax.cli._kinetics._results._draw_fits", lambda *_: None)
    folder = reference_data / "pet/bids/ds004869"
    done = command("kinetics --model 1tcm --until 5400 --out out", folder)
    scans = {scan["scan"].split("_desc")[0]: scan for scan in summary()["scans"]}
    bad = scans.pop("sub-01_ses-blocked")
    assert done.status == 1 and bad["state"] == "refused" and "--blood-unit" in bad["message"]
    assert [scan["state"] for scan in scans.values()] == ["fitted"] * 11, done.err
    assert "line 10: the blood times are out of order" in scans["sub-13_ses-retest"]["warnings"][0]
    assert "blood ends at 2731.8 s" in scans["sub-13_ses-test"]["warnings"][0]
    assert 0.1 < np.median(io.read_table("out/parameters.tsv")["K1"]) < 0.5
