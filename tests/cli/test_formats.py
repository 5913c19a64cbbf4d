"""Results that a release wrote still open, and today's commands still write all that they held.

`formats/N` has the results of format version N for the files in `formats/inputs`. A folder named
after a release has the files and fields that it added. Never write them again: add a folder.
"""

import json
import shutil
from pathlib import Path

import matplotlib.image
import nibabel
import numpy as np
import pytest

from invjax import Status, io
from invjax.cli._output import FORMAT_VERSION

FORMATS = Path(__file__).with_name("formats")
FIT = "--model 1tcm --vb 0.05"
COMMANDS = {
    "filter": "solve A.txt y.txt --strength 1",
    "iteration": "solve A.txt y.txt --method cgls --steps 2",
    "data-set": f"kinetics bids {FIT}",
    "image": f"kinetics bids/sub-1/pet/sub-1_pet.nii.gz {FIT}",
}
ADDED = {
    "bounded": "solve A.txt y.txt --strength 1 --lower 0",
    "series": "solve series.txt --strength 1",
    "sinograms": "reconstruct sinograms.npy --scan integrals --span 180 --angle-unit deg "
    "--strength 1",
}
STORED = sorted(FORMATS.glob("[0-9]*/*"))
# These describe the run, and not its result.
PASSING = {"format_version", "invjax_version", "message", "warnings"}


def contents(path):
    if path.suffix == ".json":
        return json.loads(path.read_text(encoding="utf-8"))
    if path.suffix == ".tsv":
        table, words = io.read_table(path), ("scan", "region", "status")
        return {name: table.text(name) if name in words else table[name] for name in table.names}
    if path.suffix == ".png":
        return {"is_picture": matplotlib.image.imread(path).ndim == 3}
    if path.suffix == ".npy":
        return {"type": (array := np.load(path)).dtype.name, "array": array}
    if path.suffix == ".html":
        return {"rows": path.read_text(encoding="utf-8").count("<tr")}
    image = nibabel.load(path)
    return {"type": image.get_data_dtype().name, "affine": image.affine, "map": image.get_fdata()}


def assert_holds(new, old):
    if isinstance(old, dict):
        for name in old.keys() - PASSING:
            assert_holds(new[name], old[name])
    elif isinstance(old, list) and "fits.png" in str(old):  # a run may write more files
        assert set(old) <= set(new)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    elif isinstance(old, float | np.ndarray):
        np.testing.assert_allclose(new, old, rtol=1e-4, atol=1e-12)
    else:
        assert new == old


def test_the_present_version_has_its_samples():
    assert {path.name for path in STORED if path.parent.name == str(FORMAT_VERSION)} == {*COMMANDS}


def test_version_1_reads_as_the_truth_that_made_it():
    A, y = (np.loadtxt(FORMATS / "inputs" / name) for name in ("A.txt", "y.txt"))
    ridge = np.linalg.solve(A.T @ A + np.eye(A.shape[1]), A.T @ y)
    np.testing.assert_allclose(contents(FORMATS / "1/filter/solution.tsv")["x"], ridge)
    regions = contents(FORMATS / "1/data-set/parameters.tsv")
    np.testing.assert_allclose(regions["K1"], [0.1, 0.2], rtol=0.03)
    statuses = contents(FORMATS / "1/image/status.nii.gz")["map"].ravel()
    assert list(statuses) == [Status.SUCCESS] * 3 + [Status.NO_SIGNAL]


@pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_the_command_replaces_stored_results_with_the_same(stored, command):
    shutil.copytree(FORMATS / "inputs", ".", dirs_exist_ok=True)
    shutil.copytree(stored, "out")
    assert command(f"{(COMMANDS | ADDED)[stored.name]} --out out --overwrite").status == 0
    for name in ["summary.json", *contents(stored / "summary.json")["files"]]:
        old = contents(stored / name)
        if name.endswith(".png"):  # not rendered in these tests
            assert old["is_picture"] and Path("out", name).stat().st_size == 0
        else:
            assert_holds(contents(Path("out", name)), old)
