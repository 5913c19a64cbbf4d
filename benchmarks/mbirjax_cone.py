"""Print mbirjax's seconds for a cone, forward and back. It runs in its own environment."""

import sys
import time

import mbirjax  # It uses all cores only if it comes before any use of JAX.
import numpy as np

side, views = map(int, sys.argv[1:])
model = mbirjax.ConeBeamModel(
    (views, side, side),
    np.arange(views) * 2 * np.pi / views,
    source_detector_dist=4 * side,
    source_iso_dist=2 * side,
)
model.set_params(delta_det_channel=2.0, delta_det_row=2.0, delta_voxel=1.0)
model.set_params(recon_shape=(side,) * 3)
volume = np.ones((side,) * 3, "float32")
for _ in range(2):  # The first call compiles.
    start = time.perf_counter()
    np.asarray(model.back_project(model.forward_project(volume)))
print(time.perf_counter() - start)
