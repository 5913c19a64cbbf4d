"""The orthonormal wavelet transform, in any number of dimensions."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.optional import optional
from invjax._core.precision import full_precision
from invjax.operators._base import Operator, Square

# The low-pass and the high-pass filter, in the order in which they meet the samples.
Filters = tuple[tuple[float, ...], tuple[float, ...]]
# PyWavelets' tables of orthonormal filters are good to ten digits. Its other filters miss by 1e-3.
_ORTHONORMAL_TOLERANCE = 1e-8


class Wavelet(Square):
    """Mallat's (1989) pyramid with periodic edges. Each level transforms the corner of the last."""

    in_shape: Shape = eqx.field(static=True)
    filters: Filters = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    _complex = False

    def apply(self, x: Array) -> Array:
        return _decompose(x, self.filters, self.levels)

    def apply_transpose(self, y: Array) -> Array:
        return _recompose(y, self.filters, self.levels)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _decompose(x: Array, filters: Filters, levels: int) -> Array:
    for axis in range(x.ndim):
        x = _analyse(x, filters, axis)
    return x if levels == 1 else _in_corner(lambda low: _decompose(low, filters, levels - 1), x)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _recompose(y: Array, filters: Filters, levels: int) -> Array:
    if levels > 1:
        y = _in_corner(lambda low: _recompose(low, filters, levels - 1), y)
    for axis in range(y.ndim):
        y = _synthesize(y, filters, axis)
    return y


def _in_corner(function: Callable[[Array], Array], x: Array) -> Array:
    """x with the function applied to the part that is low-pass along every axis."""
    origin, corner = (0,) * x.ndim, tuple((size + 1) // 2 for size in x.shape)
    return jax.lax.dynamic_update_slice(x, function(jax.lax.slice(x, origin, corner)), origin)


def _analyse(x: Array, filters: Filters, axis: int) -> Array:
    """One level along an axis: the averages, any sample without a partner, and the details."""
    x, half = jnp.moveaxis(x, axis, 0), x.shape[axis] // 2
    if half > 0:
        pairs = jnp.moveaxis(x[: 2 * half].reshape(half, 2, *x.shape[1:]), 1, 0)
        low, high = _filter(*_polyphase(filters), pairs)
        x = jnp.concatenate([low, x[2 * half :], high])
    return jnp.moveaxis(x, 0, axis)


def _synthesize(y: Array, filters: Filters, axis: int) -> Array:
    """The transpose of `_analyse`, which is its inverse."""
    y, half = jnp.moveaxis(y, axis, 0), y.shape[axis] // 2
    if half > 0:
        taps, shifts = _polyphase(filters)
        pairs = _filter(taps.swapaxes(0, 1), -shifts, jnp.stack([y[:half], y[-half:]]))
        paired = jnp.moveaxis(pairs, 0, 1).reshape(2 * half, *y.shape[1:])
        y = jnp.concatenate([paired, y[half:-half]])
    return jnp.moveaxis(y, 0, axis)


def _polyphase(filters: Filters) -> tuple[np.ndarray, np.ndarray]:
    """The taps by band, by even or odd sample and by shift; and those shifts, in pairs."""
    length = len(filters[0])
    # This alignment is PyWavelets'.
    shift, parity = np.divmod(np.arange(length) + 1 - length // 2, 2)
    taps = np.zeros((2, 2, np.ptp(shift) + 1))
    taps[:, parity, shift - shift[0]] = filters
    return taps, np.unique(shift)


def _filter(taps: np.ndarray, shifts: np.ndarray, x: Array) -> Array:
    """`out[a, k] = sum(taps[a, b, s] * x[b, k + shifts[s]])`, with k wrapped around."""
    # A gather and one product compile three times as fast as a sum of shifted slices.
    places = (shifts[:, None] + np.arange(x.shape[1])) % x.shape[1]
    with full_precision():
        return jnp.tensordot(taps.astype(x.dtype), x.at[:, places].get(mode="promise_in_bounds"))


def wavelet(shape: int | Shape, *, name: str = "db4", levels: int | None = None) -> Operator:
    """The orthonormal wavelet transform over all axes, for a penalty such as `penalties.L1(W)`.

    The coefficients have the shape of the input, with the coarsest in the corner at index 0. Where
    each side can be halved `levels` times, they are those that `pywt.coeffs_to_array` makes of
    `pywt.wavedecn(x, name, "periodization", levels)`. A level that meets an odd length passes the
    last sample on to the next unchanged. So `W.T` is the inverse of W on any shape.

    Args:
        shape: of the input and of the output. To leave leading axes alone, such as frames, use
            `kron(identity(frames), wavelet(shape))`.
        name: an orthogonal wavelet of PyWavelets, such as `"haar"`, `"db4"`, `"sym8"` or `"coif2"`.
        levels: how many times to halve. By default it stops before a side becomes shorter than the
            filter, as PyWavelets does. Sides that are too short to begin with do not count.

    Returns:
        A real `Operator` without entries.

    Raises:
        ValueError: if the wavelet is unknown or not orthogonal, or there are too many levels.
        ImportError: if PyWavelets, which supplies the filters, is not installed.

    Example:
        ```python
        import numpy as np
        import invjax as ij

        W = ij.operators.wavelet(4, name="haar")
        assert np.allclose(W @ [1, 1, 3, 3], [4, -2, 0, 0], atol=1e-6)
        ```
    """
    shape, filters = checks.as_shape(shape, "shape"), _filters_named(name)
    if levels is None:
        allowed = [(size // (len(filters[0]) - 1)).bit_length() - 1 for size in shape]
        return Wavelet(shape, filters, min((count for count in allowed if count > 0), default=1))
    levels, most = checks.as_count(levels, "levels"), max((max(shape) - 1).bit_length(), 1)
    if levels > most:
        raise ValueError(f"levels must be at most {most} for shape {shape}, not {levels}.")
    return Wavelet(shape, filters, levels)


def _filters_named(name: str) -> Filters:
    pywt = optional("pywt", "operators.wavelet", package="PyWavelets")
    choices = 'Choose "haar", or one of the families "db", "sym" and "coif", such as "db4".'
    if not isinstance(name, str) or name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"name must be a discrete wavelet of PyWavelets, not {name!r}. {choices}")
    bank = pywt.Wavelet(name)
    low, high = bank.dec_lo[::-1], bank.dec_hi[::-1]
    overlaps = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    if not bank.orthogonal or np.abs(overlaps[1:]).max(initial=0) > _ORTHONORMAL_TOLERANCE:
        raise ValueError(f"The wavelet {name!r} is not orthogonal. {choices}")
    return tuple(low), tuple(high)
