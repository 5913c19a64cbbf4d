"""The measured PET scans of the reference data, and invjax's answers beside kinfitr's."""

import csv

import numpy as np

from invjax import Status
from invjax import kinetics as kin

MODELS = {
    "1tcm": kin.OneTissue(),
    "2tcm": kin.TwoTissue(),
    "2tcm_irr": kin.TwoTissue(irreversible=True),
}


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def columns_of(path):
    rows = rows_of(path)
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def scan(folder, name, kind="pbr28"):
    """The table of curves, the frames and the input."""
    table = columns_of(folder / "pet" / kind / f"{name}_tacs.tsv")
    frames = kin.Frames(table["frame_start"], table["frame_duration"])
    if kind == "simref":
        return table, frames, kin.Reference(table["Reference"])
    blood = columns_of(folder / "pet" / kind / f"{name}_blood.tsv")
    return table, frames, kin.Blood(blood["time"], blood["parent_plasma"], blood["whole_blood"])


def refit(folder, file, model, *, midpoints=False, bounded=True):
    """Pairs of a row of kinfitr's and the same fit by invjax."""
    bounds = {name: (1e-4, 1 if name == "K1" else 0.5) for name in MODELS[model].parameters}
    for row in rows_of(folder / "pet" / file):
        if row["model"] == model:
            table, frames, blood = scan(folder, row["measurement"])
            yield (
                row,
                kin.fit(
                    MODELS[model],
                    table[row["region"]][None],
                    kin.Frames(frames.mid, None) if midpoints else frames,
                    blood,
                    weights=table["weight"],
                    fixed={"vB": 0.05, "delay": float(row["delay_s"])},
                    bounds=bounds if bounded else None,
                ),
            )


def differences(pairs, most_error=np.inf):
    """Relative differences in VT (or Ki), K1 and the standard error, off kinfitr's bounds."""
    found = []
    for row, fit in pairs:
        ours, theirs = ("Ki", "Ki") if row["model"] == "2tcm_irr" else ("VT", "Vt")
        if row["at_bound"] == "0" and float(row[f"{theirs}_rse"]) < most_error:
            assert int(fit.status[0]) in (Status.SUCCESS, Status.AT_BOUND), (row, fit)
            value, error = float(row[theirs]), float(row[theirs]) * float(row[f"{theirs}_rse"])
            mine = fit.params[ours].item(), fit.params["K1"].item(), fit.std()[ours].item()
            found.append(np.divide(mine, [value, float(row["K1"]), error]) - 1)
    return np.abs(found)


def graphical_differences(folder, method, name, column):
    """invjax's value and kinfitr's, from the last frames, unweighted."""
    found = []
    for row in rows_of(folder / "pet" / "pbr28_kinfitr_graphical.tsv"):
        table, frames, blood = scan(folder, row["measurement"])
        since = table["frame_start"][-int(row["last_frames"])]
        fixed = {"vB": float(row["vB"]), "delay": float(row["delay_s"])}
        fit = kin.fit(method(since), table[row["region"]], frames, blood, fixed=fixed)
        found.append([fit.params[name].item(), float(row[column])])
    return np.array(found).T


def srtm_differences(folder, *, midpoints=False):
    """Relative differences in BPND, R1 and k2."""
    found = []
    for row in rows_of(folder / "pet" / "simref_kinfitr_fits.tsv"):
        table, frames, reference = scan(folder, row["measurement"], "simref")
        frames = kin.Frames(frames.mid, None) if midpoints else frames
        fit = kin.fit(kin.SRTM(), table[row["region"]], frames, reference, weights=table["weight"])
        names = ("BPND", "BPnd"), ("R1", "R1"), ("k2", "k2")
        found.append([fit.params[a].item() / float(row[b]) - 1 for a, b in names])
    return np.abs(found)
