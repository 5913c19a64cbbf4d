"""The discrete Fourier transform, whole or at sampled frequencies."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.operators._base import Operator

_MOST_AXES = 3  # that XLA transforms at once


class Fourier(Operator):
    """The unitary transform over all axes. `sampled` has the flat indices that are kept."""

    sampled: Int[Array, " samples"] | None
    in_shape: Shape = eqx.field(static=True)

    _complex = True

    @property
    def out_shape(self) -> Shape:
        return self.in_shape if self.sampled is None else self.sampled.shape[-1:]

    def apply(self, x: Array) -> Array:
        spectrum = _transform(x)
        return spectrum if self.sampled is None else spectrum.ravel()[self.sampled]

    def apply_transpose(self, y: Array) -> Array:
        if self.sampled is not None:
            filled = jnp.zeros(self.in_size, y.dtype).at[self.sampled].set(y, unique_indices=True)
            y = filled.reshape(self.in_shape)
        return _transform(y)  # The whole transform's matrix is symmetric.


def _transform(x: Array) -> Array:
    for first in range(0, x.ndim, _MOST_AXES):
        x = jnp.fft.fftn(x, axes=range(x.ndim)[first : first + _MOST_AXES], norm="ortho")
    return x


def fourier(shape: int | Shape, *, mask: ArrayLike | None = None) -> Operator:
    """`x -> numpy.fft.fftn(x, norm="ortho")[mask]`: the unitary Fourier transform, sampled.

    Args:
        shape: of the input, which is transformed over all its axes.
        mask: a boolean array of that shape, True at the frequencies that were measured. Frequency
            zero is at index 0, so pass a centred mask through `numpy.fft.ifftshift` first.

    Returns:
        A complex `Operator` without entries. It gives the sampled frequencies as a vector, in C
            order, or without a mask an array of `shape`. `A.H @ y` is the zero-filled inverse.

    Raises:
        ValueError: if the mask has another shape, is empty, or holds other values than 0 and 1.
        TypeError: if the mask is traced, since it sets the shape of the output.

    Example:
        ```python
        import numpy as np
        import invjax as ij

        A = ij.operators.fourier(4, mask=[True, True, False, False])
        assert np.allclose(A @ [1, 1, 1, 1], [2, 0]) and np.allclose(A.H @ [2, 0], 1)
        ```
    """
    shape = checks.as_shape(shape, "shape")
    if mask is None:
        return Fourier(None, shape)
    if checks.is_traced(mask):
        raise TypeError(
            "mask sets the shape of the output, so it cannot be traced. Make the operator outside "
            "jit and pass it in, or leave the mask out and give it to the solver as weights."
        )
    known = np.asarray(mask)
    checks.check_shape(known, shape, "mask", "that of the input")
    if known.dtype.kind not in "biuf":
        raise TypeError(f"mask must be boolean, but has dtype {known.dtype}.")
    checks.refuse_where((known != 0) & (known != 1), known, "mask", "True or False")
    if not known.any():
        raise ValueError("mask is False everywhere, so there are no data.")
    with jax.ensure_compile_time_eval():
        return Fourier(jnp.asarray(np.flatnonzero(known)), shape)
