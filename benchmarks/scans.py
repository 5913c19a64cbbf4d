"""Reconstruct the measured scans at their full size, each by one call, and draw them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import invjax as ij
from benchmarks.harness import reference_data
from invjax import tomography as tomo
from tests.tomography import scans

ACRYLIC = 0.035  # per mm
FIGURE = Path("build/scans.png")


def parallel(load, dead=()):
    angles, y, stated = load(reference_data())
    y, side = y.astype("float32"), y.shape[1]
    mask = np.broadcast_to(~np.isin(np.arange(side), dead), y.shape)
    center = tomo.find_center(tomo.ParallelBeam(angles, detectors=side), y)
    geometry = tomo.ParallelBeam(angles, detectors=side, center=center)
    A = tomo.projector(geometry, (side, side), model="linear")
    sol = ij.iterate(A, y, ij.CGLS(), stop=ij.GCV(), weights=mask)
    direct = tomo.fbp(geometry, y, A.in_shape, filter="hann", mask=mask)
    inside = np.hypot(*(np.indices(A.in_shape) - (side - 1) / 2)) < 0.45 * side
    likeness = np.corrcoef(sol.x[inside], direct[inside])[0, 1]
    return sol, f"centre {center:.1f} for {stated:.1f}, correlation with fbp {likeness:.4f}"


def helsinki(name, segmentation):
    scan = np.load(reference_data() / f"tomography/htc2022_{name}.npz")
    angles = scan["angles"] if "angles" in scan else np.deg2rad(scan["angles_deg"])
    source = {"source_to_axis": 410.66, "source_to_detector": 553.74}
    geometry = tomo.FanBeam(angles, detectors=560, spacing=0.2, **source)
    A = tomo.projector(geometry, (512, 512), pixel_size=0.14832, model="linear")
    sol = ij.iterate(A, scan["sinogram"].astype("float32"), ij.CGLS(), stop=ij.GCV())
    score = np.corrcoef(np.ravel(sol.x > ACRYLIC / 2), scan[segmentation].ravel())[0, 1]
    return sol, f"Matthews correlation {score:.2f}"


if __name__ == "__main__":
    results = {
        "Tooth": parallel(scans.tooth),
        "Neutron": parallel(scans.neutron, dead=(314, 346)),
        "Helsinki, 60 degrees": helsinki("ta_60deg", "segmentation_full_scan"),
        "Helsinki, 90 degrees": helsinki("tb_90deg", "segmentation"),
    }
    figure, axes = plt.subplots(2, 2, figsize=(14, 12), layout="constrained")
    for ax, (name, (sol, note)) in zip(axes.flat, results.items(), strict=True):
        print(f"{name}: {sol.status.name} at step {sol.step}, {note}")
        ij.plot.image(sol.x, name=name, ax=ax)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE)
