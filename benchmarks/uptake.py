"""How often the dynamic PET study's interval covers the true Ki: `python -m benchmarks.uptake`.

It runs in float32 and times nothing, so it does not import the harness.
"""

import sys

import numpy as np

import invjax as ij


def _report(chain, size, draws):
    scan = ij.problems.dynamic_pet(size, physics=True)
    study = chain(scan, np.random.default_rng(0).poisson(scan.y, (draws, *scan.y.shape)))
    print(f"{size} x {size}, {chain.__name__}, {draws} scans, {np.sum(~study.success)} failed")
    columns = {
        "covered, %": 100 * study.coverage(scan.Ki),
        "scatter, %": 100 * study.scatter() / scan.Ki,
        "bias, %": 100 * (study.Ki.mean(axis=0) / scan.Ki - 1),
        "mean std / scatter": study.std.mean(axis=0) / study.scatter(),
        "scatter of std, %": 100 * study.std.std(axis=0) / study.std.mean(axis=0),
    }
    for name, values in columns.items():
        print(f"  {name:<20}" + "".join(f"{value:8.2f}" for value in values), flush=True)


def frames():
    _report(ij.studies.uptake_study, 32, 100)


def direct():
    _report(ij.studies.map_study, 32, 20)


if __name__ == "__main__":
    for case in sys.argv[1:] or ("frames", "direct"):
        globals()[case]()
