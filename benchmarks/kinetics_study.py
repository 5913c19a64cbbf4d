"""Shared parameters and the checks of the delay and of the fit, on measured scans."""

import collections
import warnings

import numpy as np

from benchmarks import harness, pet_data
from invjax import io
from invjax import kinetics as kin

REGIONS = ("FC", "TC", "STR", "THA", "WB", "CBL")
MERGED = {
    "Cortex": "ctx-*",
    "Thalamus": "*-Thalamus",
    "Striatum": "*-Caudate,*-Putamen",
    "Cerebellum": "*-Cerebellum-Cortex",
    "White": "*-Cerebral-White-Matter",
}


def _pbr28():
    folder = harness.reference_data()
    for row in pet_data.rows_of(folder / "pet/pbr28/measurements.tsv"):
        table, frames, blood = pet_data.scan(folder, row["measurement"])
        curves = np.array([table[name] for name in REGIONS])
        yield curves, frames, blood, table["weight"], float(row["delay_s"])


def _fit(curves, frames, blood, weights, **options):
    return kin.fit(kin.TwoTissue(), curves, frames, blood, weights=weights, **options)


def measured():
    gaps, alarms = [], dict.fromkeys((-47, -20, 0, 20, 47), 0)
    for *scan, delay in _pbr28():
        gaps.append(abs(_fit(*scan, shared=["delay"]).params["delay"][0] - delay))
        for error in alarms:
            found = _fit(*scan, fixed={"delay": delay + error})
            alarms[error] += bool(np.isfinite(found.better_delay))
    print(f"off the given delay by {np.median(gaps):.1f} / {max(gaps):.1f} s; alarms: {alarms}")


def dispersion():
    """The first 90 minutes of ds004869, with count weights."""
    rows, alarms = [], dict.fromkeys((-47, -20, 0, 20, 47), 0)
    for path in io.find_scans(harness.reference_data() / "pet/bids/ds004869"):
        scan = (
            io.read_scan(path, regions=MERGED, blood_unit="kBq/mL").until(5400).weighted("counts")
        )
        arguments = scan.curves, scan.frames, scan.blood, scan.weights
        one, two = (_fit(*arguments, shared=s) for s in (["delay"], ["delay", "dispersion"]))
        for error in alarms:
            found = _fit(*arguments, fixed={"delay": float(one.params["delay"][0]) + error})
            alarms[error] += bool(np.isfinite(found.better_delay))
        change = np.median(two.params["VT"] / one.params["VT"]) - 1
        volumes = [np.median(fit.params["vB"]) for fit in (one, two)]
        rows.append([two.params["dispersion"][0], *volumes, change, np.median(two.rss / one.rss)])
        print(path.name[:19], np.round(rows[-1], 3), one.status, two.status)
    print("dispersion, vB without and with it, change of VT, ratio of rss:", np.median(rows, 0))
    print("alarms:", alarms)


def _sound_scans():
    """Each with its usual weights."""
    yield from (scan for *scan, _ in _pbr28())
    for path in io.find_scans(harness.reference_data() / "pet/bids/ds004869"):
        scan = io.read_scan(path, regions=MERGED, blood_unit="kBq/mL").weighted("counts")
        yield np.asarray(scan.curves), scan.frames, scan.blood, scan.weights


def _is_doubted(fit):
    return bool(fit.misfit > 0 or any(fit.implausible.values()))


def misfits():
    """How often a misfit or an implausible value is found, in sound fits and in spoilt ones."""
    found = collections.defaultdict(list)
    for curves, frames, blood, weights in _sound_scans():
        for label, w in ("usual", weights), ("no", None), ("duration", frames.duration):
            fit = _fit(curves, frames, blood, w, shared=["delay"])
            found[f"{label} weights"].append(_is_doubted(fit))
            if label == "usual":
                delay = float(fit.params["delay"][0])
        fixed = {"fixed": {"delay": delay}}
        alone = [_fit(curve[None], frames, blood, weights, **fixed) for curve in curves]
        found["each region alone"] += map(_is_doubted, alone)
        simple = kin.fit(kin.OneTissue(), curves, frames, blood, weights=weights, **fixed)
        found["one tissue"].append(_is_doubted(simple))
        raw = kin.Blood(blood.time, blood.whole_blood)
        found["whole blood as input"].append(
            _is_doubted(_fit(curves, frames, raw, weights, **fixed))
        )
        for factor in 0.5, 2:
            early = np.where(blood.time < blood.time[np.argmax(blood.plasma)] + 30, factor, 1)
            spoilt = kin.Blood(blood.time, early * blood.plasma, early * blood.whole_blood)
            fit = _fit(curves, frames, spoilt, weights, shared=["delay"])
            found[f"the peak times {factor}"].append(_is_doubted(fit))
    for label, doubted in found.items():
        print(f"{label}: {sum(doubted)} of {len(doubted)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    harness.main(measured, dispersion, misfits)
