"""Each kinetic method's stated error over the scatter of its estimates. Nothing here is timed."""

import functools
import sys
import warnings

import jax
import numpy as np

from invjax import ModelWarning
from invjax import kinetics as kin

DURATION = np.repeat([10.0, 20, 30, 60, 180, 360], [8, 5, 4, 4, 4, 12])
FRAMES = kin.Frames(np.cumsum(DURATION) - DURATION, DURATION)
_MINUTES = np.geomspace(0.05, 95, 30)
BLOOD = kin.Blood(
    _MINUTES, 400 * _MINUTES * np.exp(-4 * _MINUTES) + 8 * np.exp(-0.03 * _MINUTES), unit="min"
)

REFERENCE = {"K1": 0.12, "k2": 0.13, "k3": 0.0, "k4": 0.05}
TARGET = REFERENCE | {"K1": 0.15, "k2": 0.065}
ONE = REFERENCE | {"k2": 0.05, "vB": 0.05}
TWO = REFERENCE | {"k3": 0.07, "k4": 0.045, "vB": 0.05}
TRAPPED = TWO | {"k2": 0.3, "k3": 0.1, "k4": 0.0}
_VB, _K2_REF = {"fixed": {"vB": 0.05}}, {"fixed": {"k2_ref": 0.13}}

# The model, the true tissue, the reference region if there is one, and the options of `fit`.
CASES = {
    "Logan": (kin.Logan(1200), ONE, None, _VB),
    "MA1": (kin.MA1(1200), ONE, None, _VB),
    "Patlak": (kin.Patlak(1200), TRAPPED, None, _VB),
    "reference Logan": (kin.Logan(1200), TARGET, REFERENCE, _K2_REF),
    "MRTM": (kin.MRTM(), TARGET, REFERENCE, {}),
    "MRTM2": (kin.MRTM(), TARGET, REFERENCE, _K2_REF),
    "SUVR": (kin.SUVR(2400, 5400), TARGET, REFERENCE, {}),
    "SRTM": (kin.SRTM(), TARGET, REFERENCE, {}),
    "SRTM2": (kin.SRTM2(), TARGET, REFERENCE, _K2_REF),
    "LM": (kin.TwoTissue(), TWO, None, {}),
    "LS": (kin.TwoTissue(), TWO, None, {"method": kin.LS()}),
    "GLLS, one step": (kin.TwoTissue(), TWO, None, {"method": kin.GLLS(steps=1)}),
    "GLLS": (kin.TwoTissue(), TWO, None, {"method": kin.GLLS()}),
    "Gauss-Newton": (kin.TwoTissue(), TWO, None, {"method": kin.GaussNewton()}),
    "alternating": (kin.TwoTissue(), TWO, None, {"method": kin.AlternatingGaussNewton(steps=3)}),
}
# The errors hold t* fixed, and so leave out the scatter that its choice causes.
CHOSEN_START = {
    "Logan, auto": (kin.Logan("auto"), TWO, None, _VB),
    "Patlak, auto": (kin.Patlak("auto"), TRAPPED, None, _VB),
}


# Traced blood is not padded, which makes the methods on the matrix exponential far quicker.
@functools.partial(jax.jit, static_argnums=0)
def _estimates(case, curves, source, weights):
    model, _, _, options = (CASES | CHOSEN_START)[case]
    fit = kin.fit(model, curves, FRAMES, source, weights=weights, **options)
    return fit.params, fit.std(), fit.success


def ratios(case, weights, *, draws=1000, level=0.02):
    """The median stated error over the true one, for each quantity, with noise to suit the weights.

    `level` is the deviation of a frame of weight 60, or of any without weights, over the mean.
    """
    _, truth, region, _ = (CASES | CHOSEN_START)[case]
    source, exact = BLOOD, np.asarray(kin.simulate(kin.TwoTissue(), truth, FRAMES, BLOOD))
    if region is not None:
        source = kin.Reference(kin.simulate(kin.TwoTissue(), region, FRAMES, BLOOD))
    weights = np.full(len(FRAMES), 60.0) if weights is None else weights
    noise = np.random.default_rng(0).normal(size=(draws, len(FRAMES)))
    curves = exact + level * exact.mean() * np.sqrt(60 / weights) * noise
    params, std, success = jax.device_get(_estimates(case, curves, source, weights))
    assert success.mean() > 0.95, f"only {success.mean():.0%} of the fits succeeded"
    fitted = [name for name in params if np.any(std[name][success] > 0)]
    return {n: float(np.median(std[n][success]) / np.std(params[n][success])) for n in fitted}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelWarning)
    for name in sys.argv[1:] or CASES | CHOSEN_START:
        found = [ratios(name, weights).values() for weights in (DURATION, None)]
        print(f"| {name} |", *(f"{min(r):.2f} to {max(r):.2f} |" for r in found), flush=True)
