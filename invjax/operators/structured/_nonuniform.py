"""The Fourier transform at frequencies off the grid. nufftax computes it.

Its call is wrapped in a primitive of ours, because nufftax 0.6 fails under two nested `vmap`s, and
coils, probes and batches each add one.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, ArrayLike, Complex, Float

from invjax._core import checks
from invjax._core.batching import one_by_one
from invjax._core.checks import Shape
from invjax._core.optional import optional
from invjax.operators._base import Operator
from invjax.operators._kernels.primitive import define_batching

_MOST_AXES = 3  # that nufftax transforms
# The relative error that is asked for, by the bits of a real number. The cost grows as its
# logarithm to the power of the number of axes.
_ACCURACY = {32: 1e-6, 64: 1e-12}
# nufftax holds a term for each point and each nearby cell. A batch is cut to this many at once.
_MOST_TERMS = 2**25
_OVERSAMPLING = 2.0
# The most by which nufftax's rounding moves a frequency.
_ROUNDING_IN_EPS = 2


class NonuniformFourier(Operator):
    """`y_j = sum_n x_n exp(-2 pi i points_j . n) / sqrt(x.size)`, over the indices n of x."""

    points: Float[Array, "samples axes"]
    in_shape: Shape = eqx.field(static=True)
    follows_input: bool = eqx.field(static=True, default=False)

    _complex = True

    @property
    def out_shape(self) -> Shape:
        return self.points.shape[-2:-1]

    def apply(self, x: Array) -> Array:
        return self._bind(x, transposed=False)

    def apply_transpose(self, y: Array) -> Array:
        return self._bind(y, transposed=True)

    def _bind(self, values: Array, transposed: bool) -> Array:
        points = checks.cast_floats(self.points, jnp.finfo(values.dtype).dtype)
        values = values.astype(checks.complex_dtype(values.dtype))
        return _transform_p.bind(points, values, shape=self.in_shape, transposed=transposed)


def at_points(points: ArrayLike, shape: Shape) -> NonuniformFourier:
    """Check the frequencies, and make their transform."""
    _nufftax()
    if len(shape) > _MOST_AXES:
        raise ValueError(f"points needs a shape of at most {_MOST_AXES} axes, not {shape}.")
    array = checks.as_real(points, "points")
    checks.check_finite(array, "points")
    if (known := checks.known_value(array)) is not None:
        # A trajectory that ends on the band's edge may be computed to just beyond it.
        outside = np.abs(known) > 0.5 + 4 * np.finfo(np.float32).eps
        band = "within the band from -0.5 to 0.5, in cycles a pixel"
        checks.refuse_where(outside, known, "points", band)
    if array.ndim == 1 == len(shape):
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != len(shape) or array.size == 0:
        raise ValueError(
            f"points has shape {array.shape}, but must have shape (samples, {len(shape)}): a row "
            f"for each frequency, and a column for each axis of {shape}."
        )
    return NonuniformFourier(array, shape, checks.own_precision(points) is None)


def _nufftax() -> ModuleType:
    return optional("nufftax", "operators.fourier with points")


@functools.partial(jax.jit, static_argnames=("shape", "transposed"))
def _transform(
    points: Float[Array, "samples axes"],
    values: Complex[Array, "..."],
    *,
    shape: Shape,
    transposed: bool,
) -> Complex[Array, "..."]:
    """The transform or its transpose. `values` may have leading axes of a batch."""
    accuracy = _ACCURACY[jnp.finfo(points.dtype).bits]
    options = {"eps": accuracy, "isign": -1, "upsampfac": _OVERSAMPLING}
    width = _nufftax().core.compute_kernel_params(accuracy, _OVERSAMPLING).nspread
    cells = [_nufftax().utils.grid.compute_grid_size(size, _OVERSAMPLING, width) for size in shape]
    # nufftax takes radians, lists the axes from last to first, and counts n from the middle.
    radians = [2 * np.pi * _off_nodes(*pair) for pair in zip(points.T, cells, strict=True)][::-1]
    turns = sum(points[:, axis] * (size // 2) % 1 for axis, size in enumerate(shape))
    angle = -2 * np.pi * turns
    factor = jax.lax.complex(jnp.cos(angle), jnp.sin(angle)) / math.sqrt(math.prod(shape))

    def forward(x: Array) -> Array:
        return factor * getattr(_nufftax(), f"nufft{len(shape)}d2")(*radians, x, **options)

    def backward(y: Array) -> Array:
        sizes = shape[::-1] if len(shape) > 1 else shape[0]
        return getattr(_nufftax(), f"nufft{len(shape)}d1")(*radians, factor * y, sizes, **options)

    item = (len(points),) if transposed else shape
    terms = len(points) * width ** len(shape)
    results = jax.lax.map(
        backward if transposed else forward,
        values.reshape(-1, *item),
        batch_size=max(_MOST_TERMS // terms, 1),
    )
    return results.reshape(values.shape[: -len(item)] + results.shape[1:])


def _off_nodes(frequencies: Float[Array, " samples"], cells: int) -> Float[Array, " samples"]:
    """Move the frequencies that lie within rounding of a node of the fine grid just off it.

    XLA may find a point's cell twice, for its weights and for its indices, and round differently
    each time. On a node the two then differ by a whole cell, and the sample is wholly wrong. The
    test here has no product that is added to, so it rounds the same way wherever it is repeated.
    """
    margin = _ROUNDING_IN_EPS * float(jnp.finfo(frequencies.dtype).eps)
    # Half cells serve an odd count too, whose nodes are offset by one half.
    below, here, above = (
        jnp.floor((frequencies + shift) * (2 * cells)) for shift in (-margin, 0, margin)
    )
    moved = jnp.where(below < here, frequencies + margin, frequencies)
    return jnp.where(here < above, frequencies - margin, moved)


def _abstract(points: Any, values: Any, *, shape: Shape, transposed: bool) -> Any:
    if transposed:
        return jax.core.ShapedArray(values.shape[:-1] + shape, values.dtype)
    return jax.core.ShapedArray(values.shape[: -len(shape)] + points.shape[:1], values.dtype)


def _in_points(
    change: Array, points: Array, values: Array, *, shape: Shape, transposed: bool
) -> Array:
    """The derivative in the points: moving one along an axis multiplies x_n by -2 pi i n."""

    def times(factor: ArrayLike, array: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(factor).astype(array.dtype), array.shape) * array

    def along(axis: int, index: np.ndarray) -> Array:
        before, after = -2j * np.pi * index, change[:, axis]
        if transposed:
            before, after = after, before
        moved = _transform_p.bind(points, times(before, values), shape=shape, transposed=transposed)
        return times(after, moved)

    indices = np.indices(shape, sparse=True)
    return functools.reduce(jnp.add, map(along, range(len(shape)), indices))


def _in_values(change: Array, points: Array, values: Array, **params: Any) -> Array:
    return _transform_p.bind(points, change, **params)


def _transpose(result: Any, points: Array, values: Any, *, shape: Shape, transposed: bool) -> list:
    result = ad.instantiate_zeros(result)
    return [None, _transform_p.bind(points, result, shape=shape, transposed=not transposed)]


def _batch(operands: tuple, axes: tuple, **params: Any) -> tuple[Array, int]:
    (points, values), bind = operands, functools.partial(_transform_p.bind, **params)
    if axes[0] is not None:
        return one_by_one(bind, operands, axes), 0
    return bind(points, jnp.moveaxis(values, axes[1], 0)), 0


def _with_standard_promotion(function: Callable) -> Callable:
    """nufftax promotes types and ranks as it is lowered, which a user may have forbidden."""

    def call(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return call


_transform_p = Primitive("invjax_nonuniform_fourier")
_transform_p.def_impl(_with_standard_promotion(_transform))
_transform_p.def_abstract_eval(_abstract)
mlir.register_lowering(
    _transform_p, _with_standard_promotion(mlir.lower_fun(_transform, multiple_results=False))
)
ad.defjvp(_transform_p, _in_points, _in_values)
ad.primitive_transposes[_transform_p] = _transpose
define_batching(_transform_p, _batch)
