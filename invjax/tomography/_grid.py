"""The pixels or voxels of an image."""

import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.tomography._geometry import SAME_LENGTH, on_host

PixelSize = float | Sequence[float]


class Grid(eqx.Module):
    """Square pixels, in slices of some thickness, centred on the rotation axis."""

    shape: Shape = eqx.field(static=True)
    pixel_size: float = eqx.field(static=True)
    thickness: float = eqx.field(static=True)

    def __init__(self, shape: Shape, pixel_size: PixelSize, *, volume: bool = False) -> None:
        self.shape = checks.as_shape(shape, "shape")
        if volume and len(self.shape) != 3:
            raise ValueError(f"shape must be (slices, rows, columns) here, not {shape}.")
        if not volume and len(self.shape) != 2:
            raise ValueError(f"shape must be (rows, columns), not {shape}. A stack is a jax.vmap.")
        sizes = on_host(pixel_size, "pixel_size")
        if sizes.shape not in ((), (len(self.shape),)):
            raise ValueError(
                f"pixel_size must be one number, or one for each axis of the shape {self.shape}, "
                f"but has shape {sizes.shape}."
            )
        checks.check_positive(sizes, "pixel_size")
        sizes = np.broadcast_to(sizes, len(self.shape))
        if not math.isclose(sizes[-2], sizes[-1], rel_tol=SAME_LENGTH):
            raise ValueError(
                f"pixel_size is {sizes[-2]:g} between rows and {sizes[-1]:g} between columns, but "
                "pixels must be square. Only the slices, which come first, may differ."
            )
        self.pixel_size, self.thickness = float(sizes[-1]), float(sizes[0])

    @property
    def radius(self) -> float:
        """How far the corners are from the axis."""
        return math.hypot(*self.shape[-2:]) * self.pixel_size / 2

    def centres(self) -> tuple[Float[np.ndarray, "1 columns"], Float[np.ndarray, "rows 1"]]:
        """The x of each column and the y of each row."""
        down, right = ((np.arange(n) - (n - 1) / 2) * self.pixel_size for n in self.shape[-2:])
        return right[None, :], -down[:, None]
