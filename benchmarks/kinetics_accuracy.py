"""The figures of docs/kinetics-validation.md. Nothing here is timed."""

import sys

import numpy as np

from benchmarks import harness, pet_data
from invjax import kinetics as kin


def _percent(values):
    return f"{np.median(values):.2%} / {np.max(values):.2%}"


def kinfitr(folder):
    print("| Reference | Model | Fits | VT or Ki | K1 | Standard error | (median / largest)")
    fine, usual = "pbr28_kinfitr_fits_finegrid.tsv", "pbr28_kinfitr_fits.tsv"
    for label, file, options, models in [
        ("fine grid, at midpoints", fine, {"midpoints": True}, ["1tcm", "2tcm"]),
        ("fine grid", fine, {}, ["1tcm", "2tcm"]),
        ("default grid", usual, {}, ["1tcm", "2tcm", "2tcm_irr"]),
        ("default grid, invjax's default bounds", usual, {"bounded": False}, ["2tcm"]),
    ]:
        for model in models:
            limit = 0.05 if (file, model) == (usual, "2tcm") else np.inf
            found = pet_data.differences(pet_data.refit(folder, file, model, **options), limit)
            print(f"| {label} | {model} | {len(found)} |", " | ".join(map(_percent, found.T)), "|")
    for row, fit in pet_data.refit(
        folder, "pbr28_kinfitr_stalled_default_start.tsv", "2tcm", bounded=False
    ):
        print(
            f"| {row['measurement']} {row['region']} | {float(row['wrss']):.1f} | "
            f"{fit.rss.item():.1f} | {float(row['Vt']):.2f} | {fit.params['VT'].item():.2f} |"
        )


def shortcuts(folder):
    for method, column in (kin.Logan, "logan_Vt"), (kin.MA1, "ma1_Vt"):
        ours, theirs = pet_data.graphical_differences(folder, method, "VT", column)
        print(
            method.__name__,
            _percent(np.abs(ours / theirs - 1)),
            f"mean {np.mean(ours / theirs - 1):.2%}",
        )
    ours, theirs = pet_data.graphical_differences(folder, kin.Patlak, "Ki", "patlak_Ki")
    gaps = np.abs(ours - theirs)
    print(
        f"Patlak {np.median(gaps):.1e} / {gaps.max():.1e}, of values to {np.abs(theirs).max():.1e}"
    )
    for midpoints in False, True:
        found = pet_data.srtm_differences(folder, midpoints=midpoints)
        print(f"SRTM, midpoints={midpoints}: BPND, R1, k2", *map(_percent, found.T), sep=" | ")


def simulation(folder):
    """Coverage at the noise of a measured region, and GLLS without noise."""
    table, frames, blood = pet_data.scan(folder, "cgyu_1")
    model, weights, fixed = kin.TwoTissue(), table["weight"], {"delay": 2.0}
    truth = kin.fit(model, table["FC"], frames, blood, weights=weights, fixed=fixed)
    std = np.sqrt(float(truth.rss / truth.dof) / np.where(weights > 0, weights, np.inf))
    draws = np.asarray(truth.fitted) + std * np.random.default_rng(0).normal(
        size=(8000, len(frames))
    )
    fit = kin.fit(model, draws, frames, blood, weights=weights, fixed=fixed)
    exact = kin.fit(model, truth.fitted, frames, blood, fixed=fixed, method=kin.GLLS())
    for name in "K1", "VT":
        covered = np.abs(fit.params[name] - truth.params[name]) < 1.96 * fit.std()[name]
        error = exact.params[name] / truth.params[name] - 1
        print(f"{name}: covered {covered.mean():.1%}; GLLS without noise is off by {error:.1e}")


if __name__ == "__main__":
    for case in kinfitr, shortcuts, simulation:
        if case.__name__ in (sys.argv[1:] or [case.__name__]):
            case(harness.reference_data())
