"""A custom derivative that no transformation drops.

Reverse mode through a `scan` inlines a `jax.custom_jvp` function and forgets its rule. For a
function that returns a solution found elsewhere, the next derivative is then silently zero. A
primitive is never inlined.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree


class custom_jvp:
    """Used as `equinox.filter_custom_jvp` is: what is not differentiated has the tangent None.

    The function returns floating-point arrays. Neither it nor its rule may close over tracers.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.function = function

    def def_jvp(self, rule: Callable[..., tuple[PyTree, PyTree]]) -> None:
        self.rule = rule

    def __call__(self, *arguments: Any, **options: Any) -> PyTree:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        operands, structure = jax.tree.flatten(arrays)

        def rebuilt(leaves: list[Array]) -> tuple:
            return eqx.combine(jax.tree.unflatten(structure, leaves), rest)

        def function(leaves: list[Array]) -> PyTree:
            return self.function(*rebuilt(leaves), **options)

        def rule(primals: list[Array], tangents: list[Array | None]) -> list[list[Array]]:
            moved = jax.tree.unflatten(structure, tangents)
            values, changes = self.rule(rebuilt(primals), moved, **options)
            changes = jax.tree.map(
                lambda v, c: jnp.zeros_like(v) if c is None else c, values, changes
            )
            return [jax.tree.leaves(values), jax.tree.leaves(changes)]

        results = _call_p.bind(*operands, function=function, rule=rule)
        return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(function, operands)), results)


def _call(*operands: Array, function: Callable, rule: Callable) -> list[Array]:
    return jax.tree.leaves(function(list(operands)))


def _abstract(*operands: Any, **params: Any) -> list:
    return jax.make_jaxpr(functools.partial(_call, **params))(*operands).out_avals


def _jvp(primals: tuple, tangents: tuple, *, function: Callable, rule: Callable) -> Any:
    return rule(list(primals), [None if type(t) is ad.Zero else t for t in tangents])


def _batch(operands: tuple, axes: tuple, *, function: Callable, rule: Callable) -> tuple:
    function, rule = jax.vmap(function, (list(axes),)), jax.vmap(rule, (list(axes), list(axes)))
    results = _call_p.bind(*operands, function=function, rule=rule)
    return results, [0] * len(results)


_call_p = Primitive("invjax_custom_jvp")
_call_p.multiple_results = True
_call_p.def_impl(_call)
_call_p.def_abstract_eval(_abstract)
mlir.register_lowering(_call_p, mlir.lower_fun(_call, multiple_results=True))
ad.primitive_jvps[_call_p] = _jvp
batching.primitive_batchers[_call_p] = _batch
