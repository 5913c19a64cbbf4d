"""The figures of docs/kinetics-validation.md. Nothing here is timed."""

import sys

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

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


def rectangle_rule(folder):
    """SRTM by the rectangle rule: on a coarse grid beside kinfitr, on a fine one beside invjax."""
    coarse, fine = [], []
    for row in pet_data.rows_of(folder / "pet" / "simref_kinfitr_fits.tsv")[:15]:
        table, frames, reference = pet_data.scan(folder, row["measurement"], "simref")
        y, weights, points = table[row["region"]], table["weight"], kin.Frames(frames.mid, None)
        exact = kin.fit(kin.SRTM(), y, points, reference, weights=weights).params["BPND"].item()
        data = np.asarray(frames.mid) / 60, table["Reference"], y, weights
        coarse.append(_bpnd_by_rectangles(1024, *data) / float(row["BPnd"]) - 1)
        fine.append(_bpnd_by_rectangles(32768, *data) / exact - 1)
    print("1,024 points to kinfitr:", _percent(np.abs(coarse)))
    print("32,768 points to invjax:", _percent(np.abs(fine)))


def _bpnd_by_rectangles(count, minutes, reference, y, weights):
    grid, step = np.linspace(0, minutes[-1], count, retstep=True)
    drive = np.interp(grid, np.append(0, minutes), np.append(0, reference))

    def residual(x):
        r1, k2, rate = x[0], x[1], x[1] / (1 + x[2])
        summed = lfilter([step], [1, -np.exp(-rate * step)], drive)
        return weights**0.5 * (np.interp(minutes, grid, r1 * drive + (k2 - r1 * rate) * summed) - y)

    return least_squares(residual, [1, 0.1, 1], bounds=(0, 10)).x[2]


def simulation(folder):
    """Coverage at the noise of a measured region, and GLLS without noise."""
    table, frames, blood = pet_data.scan(folder, "cgyu_1")
    model, weights, fixed = kin.TwoTissue(), table["weight"], {"delay": 2.0}
    truth = kin.fit(model, table["FC"], frames, blood, weights=weights, fixed=fixed)
    std = float(truth.noise_std) / np.sqrt(np.where(weights > 0, weights, np.inf))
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
    for case in kinfitr, shortcuts, rectangle_rule, simulation:
        if case.__name__ in (sys.argv[1:] or [case.__name__]):
            case(harness.reference_data())
