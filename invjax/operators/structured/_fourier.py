"""The discrete Fourier transform, whole or at sampled frequencies, and through coils."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, Int

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.operators._base import Operator
from invjax.operators.structured._nonuniform import at_points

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


class Coils(Operator):
    """A transform of the input times each of several maps."""

    transform: Operator
    maps: Inexact[Array, "coils ..."]
    integer_maps: bool = eqx.field(static=True)

    _complex = True

    @property
    def dtype(self) -> np.dtype | None:
        return checks.common_precision(self.transform, None if self.integer_maps else self.maps)

    @property
    def in_shape(self) -> Shape:
        return self.transform.in_shape

    @property
    def out_shape(self) -> Shape:
        return (self.maps.shape[-1 - len(self.in_shape)], *self.transform.out_shape)

    def apply(self, x: Array) -> Array:
        x = x.astype(checks.complex_dtype(x.dtype))
        return jax.vmap(self.transform.apply)(self.maps.astype(x.dtype) * x[None])

    def apply_transpose(self, y: Array) -> Array:
        images = jax.vmap(self.transform.apply_transpose)(y)
        return jnp.sum(self.maps.astype(images.dtype) * images, axis=0)


def fourier(
    shape: int | Shape,
    *,
    mask: ArrayLike | None = None,
    points: ArrayLike | None = None,
    coils: ArrayLike | None = None,
) -> Operator:
    """`x -> numpy.fft.fftn(x, norm="ortho")[mask]`: the unitary Fourier transform, sampled.

    Args:
        shape: of the input, which is transformed over all its axes.
        mask: a boolean array that broadcasts to that shape, True at the frequencies that were
            measured. So a column names whole rows. Frequency zero is at index 0, so pass a centred
            mask through `numpy.fft.ifftshift` first.
        points: in place of a mask, any frequencies, as an array of shape `(samples, axes)` in
            cycles a pixel, from -0.5 to 0.5. Points at `numpy.fft.fftfreq` give what the grid
            gives, so the origin of x is at index 0. It takes up to three axes, and needs nufftax.
        coils: sensitivity maps, of shape `(coils, *shape)`. The input is multiplied by each and
            then transformed, which gives the output a leading axis for the coils.

    Returns:
        A complex `Operator` without entries, differentiable in `points` and `coils`. It gives the
            sampled frequencies as a vector, in C order for a mask. With neither a mask nor points
            it gives an array of `shape`. On the grid, `A.H @ y` is the zero-filled inverse.

    Raises:
        ValueError: if an array has the wrong shape or is not finite, if the mask is empty or holds
            other values than 0 and 1, or if a point lies outside the band.
        TypeError: if the mask is traced, since it sets the shape of the output.
        ImportError: if there are points, and nufftax is not installed.

    Example:
        ```python
        import numpy as np
        import invjax as ij

        A = ij.operators.fourier(4, mask=[True, True, False, False])
        assert np.allclose(A @ [1, 1, 1, 1], [2, 0]) and np.allclose(A.H @ [2, 0], 1)
        ```
    """
    shape = checks.as_shape(shape, "shape")
    if mask is not None and points is not None:
        raise ValueError("Give mask or points, not both.")
    transform = _on_grid(mask, shape) if points is None else at_points(points, shape)
    if coils is None:
        return transform
    maps = checks.as_numbers(coils, "coils")
    if maps.shape[1:] != shape or maps.size == 0:
        raise ValueError(
            f"coils has shape {maps.shape}, but must have a first axis for the coils and then the "
            f"input's shape, {shape}."
        )
    checks.check_finite(maps, "coils")
    return Coils(transform, maps, checks.own_precision(coils) is None)


def _on_grid(mask: Any, shape: Shape) -> Operator:
    if mask is None:
        return Fourier(None, shape)
    if checks.is_traced(mask):
        raise TypeError(
            "mask sets the shape of the output, so it cannot be traced. Make the operator outside "
            "jit and pass it in, or leave the mask out and give it to the solver as weights."
        )
    known = np.asarray(mask)
    try:
        whole = np.broadcast_to(known, shape)
    except ValueError:
        raise ValueError(
            f"mask has shape {known.shape}, but must broadcast to the input's, {shape}. To name "
            "whole lines, give it length 1 along them."
        ) from None
    if known.dtype.kind not in "biuf":
        raise TypeError(f"mask must be boolean, but has dtype {known.dtype}.")
    checks.refuse_where((known != 0) & (known != 1), known, "mask", "True or False")
    if not known.any():
        raise ValueError("mask is False everywhere, so there are no data.")
    with jax.ensure_compile_time_eval():
        return Fourier(jnp.asarray(np.flatnonzero(whole)), shape)
