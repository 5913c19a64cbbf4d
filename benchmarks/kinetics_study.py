"""Shared parameters and the check of the delay, on measured scans."""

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


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    harness.main(measured, dispersion)
