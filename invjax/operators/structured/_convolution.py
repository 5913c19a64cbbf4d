"""Convolution with a kernel, in any number of dimensions."""

import itertools
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.memory import check_fits
from invjax.operators._base import Assembled, Operator, Square
from invjax.operators._kernels.csr import Entries

Boundary = Literal["zero", "periodic", "reflect"]
_PAD_MODES: dict[str, Any] = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}
# Up to this many taps, adding shifted copies beats the FFT and is exact where the result is 0.
_MOST_DIRECT_TAPS = 32


class Convolution(Square, Assembled):
    """Convolution that keeps the shape. The kernel's centre is at index `size // 2`."""

    kernel: Inexact[Array, "..."]
    in_shape: Shape = eqx.field(static=True)
    boundary: Boundary = eqx.field(static=True)
    follows_input: bool = eqx.field(static=True, default=False)

    def apply(self, x: Array) -> Array:
        if self._complex:
            return self._separated().apply(x)
        kernel = self.kernel.astype(x.dtype)
        if kernel.size <= _MOST_DIRECT_TAPS:
            padded = jnp.pad(x, self._margins(), _PAD_MODES[self.boundary])
            terms = (kernel[tap] * padded[window] for tap, window in self._windows())
            return sum(terms, jnp.zeros_like(x))
        if self.boundary == "periodic":
            return self._circular(kernel, x, self.in_shape)
        from scipy.fft import next_fast_len

        padded = jnp.pad(x, self._margins(), _PAD_MODES[self.boundary])
        full = self._circular(kernel, padded, tuple(next_fast_len(n, True) for n in padded.shape))
        kept = zip(self._margins(), self.in_shape, strict=True)
        return full[tuple(slice(before, before + size) for (before, _), size in kept)]

    @staticmethod
    def _circular(kernel: Array, x: Array, period: Shape) -> Array:
        axes = tuple(range(x.ndim))
        spectrum = transfer_function(kernel, period) * jnp.fft.rfftn(x, period, axes)
        return jnp.fft.irfftn(spectrum, period, axes)

    def _margins(self) -> list[tuple[int, int]]:
        return [(size - 1 - size // 2, size // 2) for size in self.kernel.shape]

    def _windows(self) -> list[tuple[Shape, tuple[slice, ...]]]:
        """Each tap, with the part of the padded input that it multiplies."""
        per_axis = [
            [(tap, slice(taps - 1 - tap, taps - 1 - tap + size)) for tap in range(taps)]
            for taps, size in zip(self.kernel.shape, self.in_shape, strict=True)
        ]
        return [tuple(zip(*pairs, strict=True)) for pairs in itertools.product(*per_axis)]

    def entries(self) -> Entries:
        size = 48 * self.in_size * self.kernel.size
        check_fits(size, "The convolution's matrix", "Use a method that only applies it.")
        # Cells count from 1 here, so that zero padding stands for no cell.
        cells = np.arange(1, self.in_size + 1).reshape(self.in_shape)
        padded = np.pad(cells, self._margins(), _PAD_MODES[self.boundary])
        sources = np.stack([padded[window].ravel() for _, window in self._windows()], axis=1)
        rows, taps = np.nonzero(sources)
        return Entries(rows, sources[rows, taps] - 1, self.kernel.ravel()[taps])


def transfer_function(kernel: Array, period: Shape) -> Array:
    """The real FFT of the kernel, centred at the origin and wrapped around `period`."""
    taps = [(np.arange(size) - size // 2) % n for size, n in zip(kernel.shape, period, strict=True)]
    return jnp.fft.rfftn(jnp.zeros(period, kernel.dtype).at[np.ix_(*taps)].add(kernel))


def convolution(kernel: ArrayLike, shape: int | Shape, *, boundary: Boundary = "zero") -> Operator:
    """Convolution with a kernel, as by `scipy.ndimage.convolve`.

    Args:
        kernel: an array with one axis for each of `shape`. Its centre is at index `size // 2` on
            each. It may be complex, and the operator is differentiable in it.
        shape: of the input and of the output.
        boundary: beyond its edges the input is `"zero"`, `"periodic"`, or mirrored with the edge
            repeated (`"reflect"`).

    Returns:
        An `Operator` with entries.

    Raises:
        ValueError: if the kernel has the wrong number of axes, or is not finite.
    """
    shape = checks.as_shape(shape, "shape")
    checks.check_choice(boundary, tuple(_PAD_MODES), "boundary")
    array = checks.as_numbers(kernel, "kernel")
    if array.ndim != len(shape) or array.size == 0:
        raise ValueError(f"kernel has shape {array.shape}, but needs an axis for each of {shape}.")
    checks.check_finite(array, "kernel")
    return Convolution(array, shape, boundary, checks.own_precision(kernel) is None)
