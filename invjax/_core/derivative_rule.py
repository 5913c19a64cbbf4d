"""The one way to give a function its own derivative. The linter bans the others.

Reverse mode through a `scan` inlines a `jax.custom_jvp` function and forgets its rule. For a
function that returns a solution found elsewhere, the next derivative is then silently zero. So
`custom_jvp` here binds a primitive, which is never inlined.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from invjax._core.precision import full_precision


class custom_jvp:
    """A decorator for a function whose derivative is the rule that is given to its `def_jvp`.

    The rule maps `(arguments, tangents, **options)` to the result and its tangent. The arguments
    may be any pytrees, and a leaf that is not being differentiated has the tangent None. Keyword
    options are passed on untraced. Reverse mode transposes the rule, and a higher derivative
    differentiates it.

    The function returns floating-point arrays. Neither it nor its rule may close over tracers,
    because the rule can run after their trace has ended.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.function = full_precision()(function)

    def def_jvp(self, rule: Callable[..., tuple[PyTree, PyTree]]) -> None:
        self.rule = full_precision()(rule)

    def __call__(self, *arguments: Any, **options: Any) -> PyTree:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        operands, structure = jax.tree.flatten(arrays)

        def rebuilt(leaves: Any) -> tuple:
            return eqx.combine(jax.tree.unflatten(structure, leaves), rest)

        def rule(primals: list[Array], tangents: list[Array | None]) -> list[list[Array]]:
            moved = jax.tree.unflatten(structure, tangents)
            values, changes = self.rule(rebuilt(primals), moved, **options)
            changes = jax.tree.map(
                lambda v, c: jnp.zeros_like(v) if c is None else c, values, changes
            )
            return [jax.tree.leaves(values), jax.tree.leaves(changes)]

        return _bind(lambda *leaves: self.function(*rebuilt(leaves), **options), rule, operands)


def _bind(function: Callable[..., PyTree], rule: Callable, operands: Any) -> PyTree:
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*operands)
    if any(isinstance(value, jax.core.Tracer) for value in program.consts):
        raise TypeError(
            "A function with its own derivative closes over a traced value. Pass that value as "
            "an argument."
        )
    results = _call_p.bind(*operands, program=program, rule=rule)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _call(*operands: Array, program: ClosedJaxpr, rule: Callable) -> list[Array]:
    return jaxpr_as_fun(program)(*operands)


def _jvp(primals: tuple, tangents: tuple, *, program: ClosedJaxpr, rule: Callable) -> Any:
    moved = [None if type(t) is ad.Zero or t.dtype == jax.dtypes.float0 else t for t in tangents]
    return rule(list(primals), moved)


def _batch(axis: Any, operands: tuple, axes: tuple, *, program: ClosedJaxpr, rule: Callable) -> Any:
    if all(at is None for at in axes):
        return _call_p.bind(*operands, program=program, rule=rule), [None] * len(program.out_avals)
    # The axis keeps its name, by which the kernels know a batch that is spread over devices.
    function = jax.vmap(jaxpr_as_fun(program), tuple(axes), axis_name=axis.name)
    results = _bind(function, jax.vmap(rule, (list(axes),) * 2, axis_name=axis.name), operands)
    return results, [0] * len(results)


_call_p = Primitive("invjax_custom_jvp")
_call_p.multiple_results = True
_call_p.def_impl(_call)
_call_p.def_effectful_abstract_eval(lambda *_, program, rule: (program.out_avals, program.effects))
mlir.register_lowering(_call_p, mlir.lower_fun(_call, multiple_results=True))
ad.primitive_jvps[_call_p] = _jvp
batching.fancy_primitive_batchers[_call_p] = _batch
