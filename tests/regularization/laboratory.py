"""The measured laboratory data, each fitted by one call in float32."""

import numpy as np

import invjax as ij


def deer(folder):
    """A distribution of distances, and the file's arrays."""
    data = np.load(folder / "laboratory/deer_mbp.npz")
    J = ij.operators.difference(81, order=2)
    return ij.regularize(np.float32(data["A"]), np.float32(data["y"]), penalty=J, lower=0.0), data


def battery(folder):
    """R, L and a distribution of relaxation times, one for each frequency; and the arrays."""
    data = np.load(folder / "laboratory/eis_battery.npz")
    omega, tau = 2 * np.pi * data["freq_hz"][:, None], 1 / data["freq_hz"][None]
    relaxations = np.abs(np.diff(np.log(tau))).mean() / (1 + 1j * omega * tau)
    model = np.hstack([np.ones_like(omega), 1j * omega, relaxations]).astype("complex64")
    J = np.pad(np.diff(np.eye(66, dtype="float32"), axis=0), ((0, 0), (2, 0)))
    z = (data["z_real"] + 1j * data["z_imag"]).astype("complex64")
    return ij.regularize(model, z, penalty=J, lower=0.0), data
