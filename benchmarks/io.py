"""The readers beside their peers, and how `invjax kinetics` grows with its input."""

import json
import tempfile
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import scipy.io
import scipy.sparse

from benchmarks.harness import costs, duration, goal, in_new_process, main, race, report, size
from invjax import io
from invjax import kinetics as kin

DURATION = np.repeat([15.0, 60, 180, 300], [8, 6, 4, 14])
START = np.cumsum(DURATION) - DURATION

# The first and smallest input pays for compiling.
COMMAND = """
import json, os, time
os.environ["INVJAX_CACHE_DIR"] = ""
from benchmarks.harness import compile_time, peak_memory
from invjax.cli import main
def run(path):
    start = time.perf_counter()
    status = main(["kinetics", path, "--blood", {blood!r}, "--out", path + ".out", "--overwrite"])
    assert status == 0
    return time.perf_counter() - start, peak_memory(), compile_time()
print(json.dumps([run(path) for path in {paths!r}]))
"""


def simulate(folder, count):
    """Noisy two-tissue curves and their true K1. The blood is written to the folder."""
    rng = np.random.default_rng(0)
    time = np.append(np.arange(0.0, 180, 5), np.geomspace(180, 5400, 30))
    plasma = 8 * time * np.exp(-time / 25) + 12 * (np.exp(-time / 3000) - np.exp(-time / 25))
    columns = {"time": time, "parent_plasma": plasma, "whole_blood": plasma}
    io.write_table(folder / "blood.tsv", columns)
    ranges = {"K1": (0.1, 0.3), "k2": (0.1, 0.2), "k3": (0.04, 0.1), "k4": (0.03, 0.06)}
    truth = {name: rng.uniform(*pair, 1000) for name, pair in ranges.items()} | {"vB": 0.05}
    frames, blood = kin.Frames(START, DURATION), kin.Blood(time, plasma)
    clean = np.asarray(kin.simulate(kin.TwoTissue(), truth, frames, blood), np.float32)
    rows = np.arange(count) % 1000
    noise = rng.standard_normal((count, len(START)), np.float32)
    return clean[rows] * (1 + 0.02 * noise), truth["K1"][rows]


def growth(case, count, write, read_k1):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        curves, truth = simulate(folder, 10 * count)
        paths = [str(write(folder, curves[:n])) for n in (count // 50, count, 10 * count)]
        code = COMMAND.format(blood=str(folder / "blood.tsv"), paths=paths)
        first, small, large = json.loads(in_new_process(code).splitlines()[-1])
        error = np.nanmedian(np.abs(read_k1(Path(paths[-1] + ".out")) / truth - 1))
    assert error < 0.03
    report(
        f"`invjax kinetics`, {10 * count:,} {case}",
        duration(large[0]),
        f"a tenth of them {duration(small[0])}, {size(small[1])}",
        f"{large[0] / small[0]:.1f} x the time",
        goal("10 x", large[0] <= 10 * small[0]),
        f"median error of K1 {100 * error:.1f} %",
        first[2],
        large[1],
    )


def regions():
    def write(folder, curves):
        columns = {f"region {index}": curve for index, curve in enumerate(curves)}
        path = folder / f"{len(curves)}.tsv"
        io.write_table(path, {"frame_start": START, "frame_duration": DURATION} | columns)
        return path

    growth("regions", 1000, write, lambda out: io.read_table(out / "parameters.tsv")["K1"])


def voxels():
    def write(folder, curves):
        times = {"FrameTimesStart": START.tolist(), "FrameDuration": DURATION.tolist()}
        (folder / f"{len(curves)}.json").write_text(json.dumps(times))
        path = folder / f"{len(curves)}.nii"
        nibabel.Nifti1Image(curves.reshape(40, 50, -1, len(START)), np.eye(4)).to_filename(path)
        return path

    growth(
        "voxels", 200_000, write, lambda out: nibabel.load(out / "K1.nii.gz").get_fdata().ravel()
    )


def readers():
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        market, text = Path(name, "A.mtx"), Path(name, "A.txt")
        scipy.io.mmwrite(market, scipy.sparse.random_array((10_000, 10_000), density=0.01, rng=rng))
        np.savetxt(text, rng.normal(size=(1000, 1000)))
        for case, path, label, peer in (
            (
                "Matrix Market",
                market,
                "SciPy's `mmread`",
                lambda p: scipy.io.mmread(p, spmatrix=False).tocsr(),
            ),
            ("a text table", text, "NumPy's `loadtxt`", np.loadtxt),
        ):
            timing = race(partial(io.read_matrix, path), partial(peer, path), rounds=2)
            assert abs(timing.answers[0] - timing.answers[1]).max() == 0
            costs(f"reading 1e6 entries of {case}", timing, label, None, "equal entries")


if __name__ == "__main__":
    main(regions, voxels, readers)
