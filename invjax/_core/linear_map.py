"""A linear map whose adjoint is a second function, in a form that JAX can differentiate.

The derivative of a linear map in its input is the map itself, and reverse mode needs only its
adjoint. So neither function has to be differentiable: each may be a call to the host.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from invjax._core.precision import full_precision


def linear_map(forward: PyTree, adjoint: PyTree, x: Array) -> Array:
    """`forward(x)`. Both functions are callable pytrees whose leaves are arrays."""
    leaves, structure = jax.tree.flatten((forward, adjoint))
    return _map_p.bind(x, *leaves, structure=structure, transposed=False, batches=())


def nan_unless_zero(change: Array) -> Array:
    """The product with NaN, but for 0 staying 0. It serves as a linear map, its own adjoint."""
    product = jax.tree_util.Partial(_times_nan)
    return linear_map(product, product, change)


def _times_nan(change: Array) -> Array:
    return jnp.where(change == 0, change, jnp.nan)


@full_precision()
def _call(*operands: Array, structure: Any, transposed: bool, batches: tuple) -> Array:
    """`batches` holds the `in_axes` of each `vmap` around the map, the innermost first."""

    def function(x: Array, *leaves: Array) -> Array:
        return structure.unflatten(leaves)[transposed](x)

    return functools.reduce(jax.vmap, batches, function)(*operands)


def _abstract(*operands: Any, **params: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_call, **params))(*operands).out_avals[0]


def _jvp(primals: tuple, tangents: tuple, **params: Any) -> tuple[Array, Array]:
    (x, *leaves), (dx, *changes) = primals, tangents
    terms = [] if type(dx) is ad.Zero else [_map_p.bind(dx, *leaves, **params)]
    # In the arrays that the function closes over, it is differentiated like any other.
    if moved := {i: change for i, change in enumerate(changes) if type(change) is not ad.Zero}:

        def of_moved(values: dict[int, Array]) -> Array:
            return _call(x, *(values.get(i, leaf) for i, leaf in enumerate(leaves)), **params)

        terms.append(jax.jvp(of_moved, ({i: leaves[i] for i in moved},), (moved,))[1])
    return _map_p.bind(*primals, **params), functools.reduce(jnp.add, terms)


def _transpose(y: Any, _: Any, *leaves: Array, transposed: bool, **params: Any) -> list:
    x = _map_p.bind(ad.instantiate_zeros(y), *leaves, transposed=not transposed, **params)
    return [x, *(None for _ in leaves)]


def _batch(operands: tuple, axes: tuple, *, batches: tuple, **params: Any) -> tuple[Array, int]:
    # With the batch first in both the input and the output, the adjoint is batched in the same way.
    size = next(a.shape[at] for a, at in zip(operands, axes, strict=True) if at is not None)
    x = batching.bdim_at_front(operands[0], axes[0], size)
    return _map_p.bind(x, *operands[1:], batches=(*batches, (0, *axes[1:])), **params), 0


_map_p = Primitive("invjax_linear_map")
_map_p.def_impl(_call)
_map_p.def_abstract_eval(_abstract)
mlir.register_lowering(_map_p, mlir.lower_fun(_call, multiple_results=False))
ad.primitive_jvps[_map_p] = _jvp
ad.primitive_transposes[_map_p] = _transpose
batching.primitive_batchers[_map_p] = _batch
