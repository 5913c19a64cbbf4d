"""One automatic call on each measured data set, beside the field's own answer, with a figure.

`python -m benchmarks.constraints_measured laboratory` runs one study.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import invjax as ij
from benchmarks.harness import reference_data
from benchmarks.scans import ACRYLIC
from invjax import tomography as tomo
from tests.regularization import laboratory as lab

TV = ij.penalties.TotalVariation()


def laboratory(axes):
    folder = reference_data()
    fit, data = lab.deer(folder)
    distance = np.linalg.norm(fit.x - data["peer_x"]) / np.linalg.norm(data["peer_x"])
    print(f"DEER: {distance:.1%} from DeerLab; {fit}")
    axes[0].fill_between(data["r_nm"], *fit.interval(), alpha=0.3)
    axes[0].plot(data["r_nm"], fit.x, data["r_nm"], data["peer_x"], "k--")
    axes[0].set(title="DEER, and DeerLab dashed", xlabel="distance (nm)")

    fit, data = lab.battery(folder)
    off = fit.x[:2] / np.array([data["peer_R"], data["peer_L"]]) - 1
    print(f"Battery: R and L {off[0]:+.2%} and {off[1]:+.2%} from pyDRTtools; {fit}")
    axes[1].semilogx(1 / data["freq_hz"], fit.x[2:], data["peer_tau"], data["peer_gamma"], "k--")
    axes[1].set(title="Battery, and pyDRTtools dashed", xlabel="relaxation time (s)")

    data, times = np.load(folder / "laboratory/nmr_t1t2_berea.npz"), np.logspace(-1, 4, 32)
    first = 1 - 2 * np.exp(-data["tau_ms"][:, None] / times)
    A = ij.operators.kron(np.float32(first), np.float32(np.exp(-data["t_ms"][:, None] / times)))
    fit = ij.regularize(A, data["y"], lower=0.0)
    print(f"NMR: {fit}")
    axes[2].contourf(times, times, fit.x, 12)
    axes[2].set(title="Berea sandstone", xlabel="T2 (ms)", ylabel="T1 (ms)")
    axes[2].loglog()


def sparse_view_test():
    """Every fifth view of the binned neutron scan, and the error against FBP of the others."""
    scan = np.load(reference_data() / "tomography/neutron_360.npz")
    light = scan["counts"] / scan["flat"]
    for dead in (314, 346):
        light[:, dead] = light[:, [dead - 1, dead + 1]].mean(axis=1)
    y = np.float32(-np.log(light[:-1, :-1].reshape(458, 251, 2).mean(axis=2)))
    kept, shape = np.arange(458) % 5 == 0, (251, 251)
    few, rest = (
        tomo.ParallelBeam(
            scan["angles"][:-1][views], detectors=251, center=scan["center"] / 2 - 0.25
        )
        for views in (kept, ~kept)
    )
    inside = np.hypot(*(np.indices(shape) - 125)) <= 0.48 * 251
    reference = np.asarray(tomo.fbp(rest, y[~kept], shape, filter="shepp-logan"))[inside]

    def error(x):
        return np.linalg.norm(np.asarray(x)[inside] - reference) / np.linalg.norm(reference)

    return few, y[kept], error


def _reconstruct(axes, A, y, name, score, calls):
    for ax, (kind, options) in zip(axes, calls.items(), strict=False):
        fit = ij.regularize(A, y, **options)
        print(f"{name}, {kind}: {score(fit.x):.3f}; {fit}")
        ij.plot.image(fit.x, name=f"{name}, {kind}", ax=ax)


def neutron(axes):
    geometry, y, error = sparse_view_test()
    calls = {
        "total variation, x >= 0": {"penalty": TV, "lower": 0.0},
        "Huber, x >= 0": {"penalty": ij.penalties.Huber(), "lower": 0.0},
        "Huber": {"penalty": ij.penalties.Huber()},
    }
    A = tomo.projector(geometry, (251, 251), model="linear")
    _reconstruct(axes, A, y, "Neutron", error, calls)


def helsinki(axes, side=256):
    scan, step = np.load(reference_data() / "tomography/htc2022_tb_90deg.npz"), 512 // side
    source = {"source_to_axis": 410.66, "source_to_detector": 553.74}
    geometry = tomo.FanBeam(scan["angles"], detectors=560 // step, spacing=0.2 * step, **source)
    A = tomo.projector(geometry, (side, side), pixel_size=0.14832 * step, model="linear")
    y = scan["sinogram"].reshape(181, -1, step).mean(axis=2)

    def matthews(x):
        """Of the image cut where the two classes' means are equally far (Ridler and Calvard)."""
        x = np.kron(x, np.ones((step, step))).ravel()
        cut = x.mean()
        for _ in range(30):
            cut = (x[x > cut].mean() + x[x <= cut].mean()) / 2
        return np.corrcoef(x > cut, scan["segmentation"].ravel())[0, 1]

    calls = {
        "0 <= x <= acrylic": {"penalty": TV, "lower": 0.0, "upper": ACRYLIC},
        "x >= 0": {"penalty": TV, "lower": 0.0},
    }
    _reconstruct(axes, A, y, "Helsinki", matthews, calls)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ij.ModelWarning)
    Path("build").mkdir(exist_ok=True)
    for study in sys.argv[1:] or ("laboratory", "neutron", "helsinki"):
        figure, axes = plt.subplots(1, 3, figsize=(16, 5), layout="constrained")
        globals()[study](axes)
        figure.savefig(f"build/{study}.png")
