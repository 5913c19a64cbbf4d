"""The squared lengths of a sparse matrix's rows, as a JAX primitive.

A product with the squared entries gives the same, but making that copy costs several sweeps of ART.
"""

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
from invjax.operators._kernels.product import product_p


def squares(matrix: Csr) -> Float[Array, " m"]:
    """The sum of the squares of each row."""
    arrays = matrix.values, matrix.indices, matrix.indptr
    return squares_p.bind(*arrays, columns=matrix.columns, native=use_native(matrix.values.size))


def _definition(values: Array, indices: Array, indptr: Array, *, columns: int) -> Array:
    rows = row_of_each_entry(indptr, values.size)
    return jax.ops.segment_sum(jnp.square(values), rows, indptr.size - 1, indices_are_sorted=True)


def _kernel(values: Array, indices: Array, indptr: Array, *, columns: int) -> Any:
    call = jax.ffi.ffi_call(
        "invjax_squares", jax.ShapeDtypeStruct((indptr.size - 1,), values.dtype)
    )
    return call(values, indices, indptr, columns=np.int64(columns))


def _abstract(values: Any, indices: Any, indptr: Any, **_: Any) -> Any:
    return values.update(shape=(indptr.size - 1,), weak_type=False)


def _along_values(tangent: Array, values: Array, *pattern: Array, **params: Any) -> Array:
    twos = jnp.full(params["columns"], 2, values.dtype)
    return product_p.bind(values * tangent, *pattern, twos, transposed=False, **params)


def _batch(operands: tuple, axes: tuple, **params: Any) -> tuple[Array, int]:
    return one_by_one(functools.partial(squares_p.bind, **params), operands, axes), 0


squares_p = make_primitive("invjax_squares", _definition, _kernel, multiple_results=False)
squares_p.def_abstract_eval(_abstract)
ad.defjvp(squares_p, _along_values, None, None)
define_batching(squares_p, _batch)
