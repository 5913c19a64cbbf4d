"""The measured scans of the reference data, as line integrals."""

import numpy as np


def tooth(folder):
    """The angles, the sinogram and the centre."""
    scan = np.load(folder / "tomography/tooth.npz")
    dark = scan["dark"].mean(axis=0)
    sinogram = -np.log((scan["counts"] - dark) / (scan["flat"].mean(axis=0) - dark))
    return np.deg2rad(scan["angles_deg"]), sinogram, float(scan["center"])


def neutron(folder):
    """The same. Two dead detectors give values far above the rest."""
    scan = np.load(folder / "tomography/neutron_360.npz")
    sinogram = -np.log(np.maximum(scan["counts"], 1) / scan["flat"])
    return scan["angles"], sinogram, float(scan["center"])
