"""The sparse product as a JAX primitive. Leading axes of the vector are columns of one pass."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad
from jaxtyping import Array, Float

from invjax._core.batching import one_by_one
from invjax.operators._kernels.backend import use_native
from invjax.operators._kernels.csr import Csr, row_of_each_entry
from invjax.operators._kernels.primitive import define_batching, make_primitive

# The definition holds one number for each entry and vector. This many at once is enough.
_CHUNK = 2**24


def product(matrix: Csr, x: Float[Array, " n"], *, transposed: bool = False) -> Float[Array, " m"]:
    """`A x`, or `A' x`."""
    return product_p.bind(
        matrix.values.astype(x.dtype),
        matrix.indices,
        matrix.indptr,
        x,
        columns=matrix.columns,
        transposed=transposed,
        native=use_native(matrix.values.size),
    )


def _ends(indices: Array, indptr: Array, transposed: bool) -> tuple[Array, Array]:
    """For each entry, where it reads and where it adds."""
    rows, columns = row_of_each_entry(indptr, indices.size), indices.astype(jnp.int32)
    return (rows, columns) if transposed else (columns, rows)


def _read(x: Array, where: Array) -> Array:
    return x.at[where].get(mode="fill", fill_value=0)


def _out_shape(indptr: Any, x: Any, columns: int, transposed: bool) -> tuple[int, ...]:
    return (*x.shape[:-1], columns if transposed else indptr.shape[0] - 1)


def _definition(
    values: Array, indices: Array, indptr: Array, x: Array, *, columns: int, transposed: bool
) -> Array:
    source, target = _ends(indices, indptr, transposed)
    shape = _out_shape(indptr, x, columns, transposed)

    def one(vector: Array) -> Array:
        terms = values * _read(vector, source)
        return jax.ops.segment_sum(terms, target, shape[-1], indices_are_sorted=not transposed)

    chunk = max(1, _CHUNK // max(1, values.size))
    return jax.lax.map(one, x.reshape(-1, x.shape[-1]), batch_size=chunk).reshape(shape)


def _kernel(
    values: Array, indices: Array, indptr: Array, x: Array, *, columns: int, transposed: bool
) -> Any:
    out = jax.ShapeDtypeStruct(_out_shape(indptr, x, columns, transposed), x.dtype)
    call = jax.ffi.ffi_call("invjax_product", out)
    return call(values, indices, indptr, x, columns=np.int64(columns), transposed=transposed)


def _abstract(values: Any, indices: Any, indptr: Any, x: Any, **params: Any) -> Any:
    shape = _out_shape(indptr, x, params["columns"], params["transposed"])
    return x.update(shape=shape, weak_type=False)


def _transpose(
    cotangent: Any, values: Any, indices: Array, indptr: Array, x: Any, **params: Any
) -> tuple:
    if type(cotangent) is ad.Zero:
        return None, None, None, None
    if ad.is_undefined_primal(x):
        flipped = params | {"transposed": not params["transposed"]}
        return None, None, None, product_p.bind(values, indices, indptr, cotangent, **flipped)
    source, target = _ends(indices, indptr, params["transposed"])

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _read(pair[0], source) * _read(pair[1], target), None

    pairs = (x.reshape(-1, x.shape[-1]), cotangent.reshape(-1, cotangent.shape[-1]))
    return jax.lax.scan(add, jnp.zeros(indices.shape, x.dtype), pairs)[0], None, None, None


def _batch(operands: tuple, axes: tuple, **params: Any) -> tuple[Array, int]:
    bind = functools.partial(product_p.bind, **params)
    if any(axis is not None for axis in axes[:3]):
        return one_by_one(bind, operands, axes), 0
    return bind(*operands[:3], jnp.moveaxis(operands[3], axes[3], 0)), 0


product_p = make_primitive("invjax_product", _definition, _kernel, multiple_results=False)
product_p.def_abstract_eval(_abstract)
ad.defjvp(
    product_p,
    lambda tangent, _, *rest, **params: product_p.bind(tangent, *rest, **params),
    None,
    None,
    lambda tangent, *operands, **params: product_p.bind(*operands[:3], tangent, **params),
)
ad.primitive_transposes[product_p] = _transpose
define_batching(product_p, _batch)
