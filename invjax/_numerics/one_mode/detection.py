"""Which modes of differentiation a traced function has."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax
from jax.extend import core
from jaxtyping import Array

from invjax._core.traced import Traced
from invjax._numerics.one_mode.jacobians import of_moved
from invjax._numerics.singular.operations import ELEMENTWISE, REARRANGING, is_inexact

_WITH_SLOPE = ELEMENTWISE | REARRANGING


class Modes(NamedTuple):
    """Which mode a function of (x, y) has, and whether its derivative in y alone has both."""

    working: Literal["both", "forward", "reverse"] = "both"
    forward_in_y: bool = True


def modes_of(function: Traced) -> Modes:
    """Find out by tracing which derivatives a function of two arrays has."""
    return _modes(function.program)


@functools.lru_cache(maxsize=64)
def _modes(program: Any) -> Modes:
    jaxpr = program.jaxpr
    names = set(operations(jaxpr))
    shapes = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
        for v in (*jaxpr.constvars, *jaxpr.invars)
    ]
    count, x, y = len(jaxpr.constvars), len(shapes) - 2, len(shapes) - 1

    def function(arrays: list[Array]) -> Array:
        return jax.core.eval_jaxpr(jaxpr, arrays[:count], *arrays[count:])[0]

    def has_forward(*moved: int) -> bool:
        def push(arrays: list[Array]) -> Array:
            part, at = of_moved(function, moved, arrays)
            return jax.jvp(part, (at,), (at,))[1]

        # JAX leaves this primitive where a custom_vjp is, and fails only when it is run.
        return "custom_lin" not in operations(jax.make_jaxpr(push)(shapes).jaxpr)

    def pull(arrays: list[Array]) -> list[Array]:
        result, backward = jax.vjp(*of_moved(function, (x, y), arrays))
        return backward(result)[0]

    forward = "custom_vjp_call" not in names or (
        not _plainly_reaches_rule(jaxpr, {jaxpr.invars[-2]}) and has_forward(x, y)
    )
    if "while" in names and (forward or "while" in operations(jaxpr, skip="custom_vjp_call")):
        try:
            jax.eval_shape(pull, shapes)
        except (ValueError, RuntimeError, NotImplementedError) as error:
            if forward:
                return Modes("forward")
            raise TypeError(
                "The function has neither mode of differentiation: a jax.custom_vjp in it rules "
                "out the forward mode, and a lax.while_loop the reverse. Replace the loop by "
                "lax.scan, or the custom_vjp by a jax.custom_jvp."
            ) from error
    return Modes() if forward else Modes("reverse", has_forward(y))


def _plainly_reaches_rule(jaxpr: Any, moving: set[Any]) -> bool:
    """Whether a slope surely reaches a `custom_vjp`. For an ODE solver, tracing that takes seconds.

    It follows the `moving` variables through `jit` and through operations that always have a slope.
    """
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        flags = [not isinstance(var, core.Literal) and var in moving for var in eqn.invars]
        if name == "custom_vjp_call" and any(flags[eqn.params["num_consts"] :]):
            return True
        if name == "jit" and any(flags):
            inner = eqn.params["jaxpr"].jaxpr
            within = set(itertools.compress(inner.invars, flags))
            if _plainly_reaches_rule(inner, within):
                return True
            reached = (not isinstance(v, core.Literal) and v in within for v in inner.outvars)
            moving.update(itertools.compress(eqn.outvars, reached))
        elif name in _WITH_SLOPE and any(flags):
            moving.update(filter(is_inexact, eqn.outvars))
    return False


def operations(jaxpr: Any, skip: str = "") -> Iterator[str]:
    """The name of every operation in a program, at any depth but inside those called `skip`."""
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for value in jax.tree.leaves(eqn.params) if eqn.primitive.name != skip else ():
            if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
                yield from operations(getattr(value, "jaxpr", value), skip)
