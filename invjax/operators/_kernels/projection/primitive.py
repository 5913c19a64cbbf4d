"""The projection as a JAX primitive. A batch becomes more items of one pass."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

from invjax._core.batching import one_by_one
from invjax.operators._kernels.backend import use_native
from invjax.operators._kernels.primitive import define_batching, make_primitive
from invjax.operators._kernels.projection.definition import Sizes, Table, definition
from invjax.operators._kernels.projection.swap import swap

# project.h has the same limit.
LONGEST_AXIS = 2**22


def project(table: Table, image: Array, sizes: Sizes) -> Array:
    """The sums along the rays, of shape (views, detector rows, detectors), of a volume or image."""
    if sizes.cone:
        image = swap(image.reshape(sizes.slices, sizes.rows * sizes.columns))
    slices_last = image.reshape(sizes.rows, sizes.columns, sizes.slices)
    return swap(_bind(table, slices_last, sizes, transposed=False, interpolates=False))


def back_project(table: Table, data: Array, sizes: Sizes, *, interpolates: bool = False) -> Array:
    """The transpose of `project`, of shape (slices, rows, columns).

    With `interpolates`, each voxel reads the data at its shadow instead, as filtered
    back-projection needs.
    """
    image = _bind(table, swap(data), sizes, transposed=True, interpolates=interpolates)
    if sizes.cone:
        image = swap(image.reshape(sizes.rows * sizes.columns, sizes.slices))
    return image.reshape(sizes.slices, sizes.rows, sizes.columns)


def _bind(table: Table, x: Array, sizes: Sizes, **params: bool) -> Array:
    native = use_native(len(table) * math.prod(sizes.image(1)))
    operands = jnp.asarray(table, x.dtype), x[:, :, None]
    return project_p.bind(*operands, sizes=sizes, native=native, **params)[:, :, 0]


def _out_shape(table: Any, x: Any, sizes: Sizes, transposed: bool) -> tuple[int, ...]:
    return sizes.image(x.shape[2]) if transposed else (table.shape[0], *sizes.view(x.shape[2]))


def _kernel(table: Table, x: Array, *, sizes: Sizes, transposed: bool, interpolates: bool) -> Any:
    if interpolates and not transposed:  # Only the gradient of fbp comes here.
        return definition(table, x, sizes=sizes, transposed=False, interpolates=True)
    out = jax.ShapeDtypeStruct(_out_shape(table, x, sizes, transposed), x.dtype)
    call = jax.ffi.ffi_call("invjax_project", out)
    return call(table, x, cone=sizes.cone, transposed=transposed, interpolates=interpolates)


def _abstract(table: Any, x: Any, *, sizes: Sizes, transposed: bool, **_: Any) -> Any:
    return x.update(shape=_out_shape(table, x, sizes, transposed), weak_type=False)


def _along_geometry(tangent: Table, table: Table, x: Array, *, native: bool, **params: Any) -> Any:
    return jax.jvp(lambda table: definition(table, x, **params), (table,), (tangent,))[1]


def _transpose(cotangent: Any, table: Table, x: Any, *, transposed: bool, **params: Any) -> tuple:
    if type(cotangent) is ad.Zero:
        return None, None
    return None, project_p.bind(table, cotangent, transposed=not transposed, **params)


def _batch(operands: tuple, axes: tuple, **params: Any) -> tuple[Array, int]:
    bind = functools.partial(project_p.bind, **params)
    if axes[0] is not None:
        return one_by_one(bind, operands, axes), 0
    x = jnp.moveaxis(operands[1], axes[1], 2)
    out = bind(operands[0], jax.lax.collapse(x, 2, 4))
    return out.reshape(*out.shape[:2], *x.shape[2:4], out.shape[3]), 2


project_p = make_primitive("invjax_project", definition, _kernel, multiple_results=False)
project_p.def_abstract_eval(_abstract)
ad.defjvp(
    project_p,
    _along_geometry,
    lambda tangent, table, _, **params: project_p.bind(table, tangent, **params),
)
ad.primitive_transposes[project_p] = _transpose
define_batching(project_p, _batch)
