"""Convolution with a kernel, in any number of dimensions."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.memory import check_fits
from invjax.operators._base import Assembled, Operator
from invjax.operators._kernels.csr import Entries

Boundary = Literal["zero", "periodic", "reflect", "open"]
_PAD_MODES: dict[str, Any] = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}
# Up to this many taps, adding shifted copies beats the FFT and is exact where the result is 0.
_MOST_DIRECT_TAPS = 32
# An FFT gives a column's sum to about eps of the kernel's sum. This many eps leave three digits.
_FAINTEST_COLUMN_IN_EPS = 1000


class Convolution(Assembled):
    """Convolution with a kernel whose centre is at index `size // 2`.

    The input is padded by margins that the boundary fills. With an open one it has its own margins.
    """

    kernel: Inexact[Array, "..."]
    in_shape: Shape = eqx.field(static=True)
    boundary: Boundary = eqx.field(static=True)
    follows_input: bool = eqx.field(static=True, default=False)
    drops_faint_columns: bool = eqx.field(static=True, default=False)

    @property
    def out_shape(self) -> Shape:
        if self.boundary != "open":
            return self.in_shape
        taps = self.kernel.shape[-len(self.in_shape) :]  # A stack of operators has further axes.
        return tuple(size - count + 1 for size, count in zip(self.in_shape, taps, strict=True))

    def apply(self, x: Array) -> Array:
        if self._complex:
            return self._separated().apply(x)
        kernel = self.kernel.astype(x.dtype)
        if kernel.size <= _MOST_DIRECT_TAPS:
            padded = self._padded(x, jnp.pad)
            terms = (kernel[tap] * padded[window] for tap, window in self._windows())
            return sum(terms, jnp.zeros(self.out_shape, x.dtype))
        if self.boundary == "periodic":
            return self._circular(kernel, x, self.in_shape)
        from scipy.fft import next_fast_len

        padded = self._padded(x, jnp.pad)
        if self.drops_faint_columns:
            padded = jnp.where(self._faint_columns(kernel), 0, padded)
        full = self._circular(kernel, padded, tuple(next_fast_len(n, True) for n in padded.shape))
        kept = zip(self._margins(), self.out_shape, strict=True)
        return full[tuple(slice(before, before + size) for (before, _), size in kept)]

    @staticmethod
    def _circular(kernel: Array, x: Array, period: Shape) -> Array:
        axes = tuple(range(x.ndim))
        spectrum = transfer_function(kernel, period) * jnp.fft.rfftn(x, period, axes)
        return jnp.fft.irfftn(spectrum, period, axes)

    def _faint_columns(self, kernel: Array) -> Array:
        magnitudes = jnp.abs(jax.lax.stop_gradient(kernel))
        plain = Convolution(magnitudes, self.in_shape, self.boundary)
        sums = plain.apply_transpose(jnp.ones(self.out_shape, kernel.dtype))
        return sums < _FAINTEST_COLUMN_IN_EPS * jnp.finfo(kernel.dtype).eps * magnitudes.sum()

    def _padded(self, x: Any, pad: Callable) -> Any:
        return x if self.boundary == "open" else pad(x, self._margins(), _PAD_MODES[self.boundary])

    def _margins(self) -> list[tuple[int, int]]:
        return [(size - 1 - size // 2, size // 2) for size in self.kernel.shape]

    def _windows(self) -> list[tuple[Shape, tuple[slice, ...]]]:
        """Each tap, with the part of the padded input that it multiplies."""
        per_axis = [
            [(tap, slice(taps - 1 - tap, taps - 1 - tap + size)) for tap in range(taps)]
            for taps, size in zip(self.kernel.shape, self.out_shape, strict=True)
        ]
        return [tuple(zip(*pairs, strict=True)) for pairs in itertools.product(*per_axis)]

    def entries(self) -> Entries:
        size = 48 * self.out_size * self.kernel.size
        check_fits(size, "The convolution's matrix", "Use a method that only applies it.")
        # Cells count from 1 here, so that zero padding stands for no cell.
        cells = np.arange(1, self.in_size + 1).reshape(self.in_shape)
        padded = self._padded(cells, np.pad)
        sources = np.stack([padded[window].ravel() for _, window in self._windows()], axis=1)
        rows, taps = np.nonzero(sources)
        return Entries(rows, sources[rows, taps] - 1, self.kernel.ravel()[taps])


def without_faint_columns(operator: Operator) -> Operator:
    """The operator, with 0 for the columns whose sums an FFT would give as rounding errors.

    They are the pixels past an open boundary that only the kernel's far tail reaches. A method that
    divides by a column's sum must take them as unseen.
    """

    def is_open(part: Any) -> bool:
        return isinstance(part, Convolution) and part.boundary == "open"

    def drop(part: Any) -> Any:
        return dataclasses.replace(part, drops_faint_columns=True) if is_open(part) else part

    return jax.tree.map(drop, operator, is_leaf=is_open)


def transfer_function(kernel: Array, period: Shape) -> Array:
    """The real FFT of the kernel, centred at the origin and wrapped around `period`."""
    taps = [(np.arange(size) - size // 2) % n for size, n in zip(kernel.shape, period, strict=True)]
    return jnp.fft.rfftn(jnp.zeros(period, kernel.dtype).at[np.ix_(*taps)].add(kernel))


def convolution(kernel: ArrayLike, shape: int | Shape, *, boundary: Boundary = "zero") -> Operator:
    """Convolution with a kernel, as by `scipy.ndimage.convolve`.

    Args:
        kernel: an array with one axis for each of `shape`. Its centre is at index `size // 2` on
            each. It may be complex, and the operator is differentiable in it.
        shape: of the output, and of the input too unless the boundary is open.
        boundary: beyond its edges the input is `"zero"`, `"periodic"`, or mirrored with the edge
            repeated (`"reflect"`). For a scene that goes on past the frame, as in any photograph,
            use `"open"`. The input then includes all that the blur carries into the frame, so it is
            longer by `size - 1` on each axis, and the frame starts at its index `(size - 1) // 2`.
            That is `scipy.signal.convolve(x, kernel, "valid")`.

    Returns:
        An `Operator` with entries.

    Raises:
        ValueError: if the kernel has the wrong number of axes, or is not finite.
    """
    shape = checks.as_shape(shape, "shape")
    checks.check_choice(boundary, get_args(Boundary), "boundary")
    array = checks.as_numbers(kernel, "kernel")
    if array.ndim != len(shape) or array.size == 0:
        raise ValueError(f"kernel has shape {array.shape}, but needs an axis for each of {shape}.")
    checks.check_finite(array, "kernel")
    if boundary == "open":
        shape = tuple(size + taps - 1 for size, taps in zip(shape, array.shape, strict=True))
    return Convolution(array, shape, boundary, checks.own_precision(kernel) is None)
