"""How often the joint PET study's interval covers the true Ki. Nothing here is timed."""

import numpy as np

import invjax as ij
from benchmarks import harness


def _report(size, rule, draws):
    scan = ij.problems.dynamic_pet(size)
    counts = np.random.default_rng(0).poisson(scan.y, (draws, *scan.y.shape))
    study = ij.studies.uptake_study(scan, counts, rule=rule)
    print(f"{size} x {size}, {type(rule).__name__}, {draws} scans, {np.sum(~study.success)} failed")
    columns = {
        "covered, %": 100 * study.coverage(scan.Ki),
        "scatter, %": 100 * study.scatter() / scan.Ki,
        "bias, %": 100 * (study.Ki.mean(axis=0) / scan.Ki - 1),
        "mean std / scatter": study.std.mean(axis=0) / study.scatter(),
        "scatter of std, %": 100 * study.std.std(axis=0) / study.std.mean(axis=0),
    }
    for name, values in columns.items():
        print(f"  {name:<20}" + "".join(f"{value:8.2f}" for value in values), flush=True)


def large():
    """The draws of the notebook. This takes the longest, at several minutes."""
    _report(64, ij.GML(), 200)


def small():
    _report(32, ij.GML(), 1000)


def stopped():
    _report(32, ij.GCV(), 200)


if __name__ == "__main__":
    harness.main(large, small, stopped)
