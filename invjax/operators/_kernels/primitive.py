"""What the primitives share: their two lowerings, and the ways to batch them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from invjax._core.precision import full_precision


def make_primitive(
    name: str, definition: Callable, kernel: Callable, *, multiple_results: bool
) -> Primitive:
    """A primitive that lowers to `kernel` on the CPU if bound with `native=True`.

    Everywhere else it lowers to `definition`.
    """
    definition = full_precision()(definition)
    primitive = Primitive(name)
    primitive.multiple_results = multiple_results

    @functools.partial(jax.jit, static_argnums=0)
    def compiled(params: tuple, *operands: Array) -> Any:
        return primitive.bind(*operands, **dict(params))

    def eagerly(*operands: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(tuple(params.items()), *operands)

    def portable(*operands: Array, native: bool, **params: Any) -> Any:
        return definition(*operands, **params)

    def on_cpu(*operands: Array, native: bool, **params: Any) -> Any:
        return (kernel if native else definition)(*operands, **params)

    primitive.def_impl(eagerly)
    mlir.register_lowering(primitive, mlir.lower_fun(portable, multiple_results))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results), platform="cpu")
    return primitive


def define_batching(primitive: Primitive, rule: Callable) -> None:
    """Batch by `rule`, unless the axis is a mesh: then each device takes one item."""

    def batch(axis: Any, operands: tuple, axes: tuple, **params: Any) -> tuple[Any, Any]:
        bind = functools.partial(primitive.bind, **params)
        if all(at is None for at in axes):
            results, result_axis = bind(*operands), None
        elif isinstance(axis.name, Mesh):
            results, result_axis = _one_on_each_device(bind, operands, axes, axis.name), 0
        else:
            return rule(operands, axes, **params)
        return results, [result_axis] * len(results) if primitive.multiple_results else result_axis

    batching.fancy_primitive_batchers[primitive] = batch


def _one_on_each_device(function: Callable, operands: tuple, axes: tuple, mesh: Mesh) -> Any:
    def local(*parts: Array) -> Any:
        pairs = zip(parts, axes, strict=True)
        results = function(*(x if at is None else jnp.squeeze(x, at) for x, at in pairs))
        return jax.tree.map(lambda result: result[None], results)

    (name,) = mesh.axis_names
    specs = tuple(PartitionSpec(*([] if at is None else [None] * at + [name])) for at in axes)
    split = PartitionSpec(name)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(
        *operands
    )
