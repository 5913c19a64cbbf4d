"""The two tomography matrices that the sparse benchmarks share."""

import functools

import numpy as np

import invjax as ij
from invjax import tomography as tomo

SIZES = ("small", "large")


@functools.cache
def matrix(size):
    """A line projector as an operator and as SciPy's CSR, with noisy data and a label."""
    if size == "small":
        A = ij.problems.pet_scan().A
    else:
        geometry = tomo.ParallelBeam(np.arange(360) * np.pi / 360, detectors=256)
        A = tomo.projector(geometry, (256, 256), model="line")
    csr = A.to_scipy()
    mean = csr @ np.ravel(tomo.shepp_logan(A.in_shape[0]).image(A.in_shape))
    y = np.random.default_rng(0).normal(mean, 0.02 * mean.mean())
    return ij.as_operator(csr), csr, y, f"{csr.nnz / 1e6:.2g} M entries"


def gap(ours, theirs):
    """The largest difference, relative to the largest entry."""
    return f"differ by {np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max():.0e}"
