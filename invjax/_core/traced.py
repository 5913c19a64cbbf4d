"""A user's function as a pytree: its program is static, and every array that it uses is a leaf.

Tracing on each call, and comparing programs by their structure, has three effects. Arrays and
tracers in a closure become arguments of the compiled solver. A new closure over new values does
not compile again. A global that has changed since the last call is never stale.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

# Derivative rules, which JAX wraps anew on each trace.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
# How JAX says that a function lacks one mode of differentiation.
_ONE_MODE = ("to a custom_vjp function", "Reverse-mode differentiation does not work")


def _signature(value: Any) -> Hashable:
    """A key that is equal only for programs, or parameters of one, that compute the same thing."""
    if isinstance(value, core.ClosedJaxpr):
        return _program_signature(value.jaxpr), tuple(map(id, value.consts))
    if isinstance(value, core.Jaxpr):
        return _program_signature(value)
    if isinstance(value, tuple | list):
        return tuple(map(_signature, value))
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _program_signature(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def equation(eqn: Any) -> Hashable:
        # The rule of a function that closes over arrays may hold its own copy of them.
        skipped = () if eqn.params.get("num_consts") else _RULES
        params = tuple((k, _signature(v)) for k, v in eqn.params.items() if k not in skipped)
        return eqn.primitive, params, tuple(map(atom, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple(map(equation, jaxpr.eqns))
    return jaxpr.debug_info.func_src_info, inputs, body, tuple(map(atom, jaxpr.outvars))


class _Program:
    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self.key = jaxpr, _program_signature(jaxpr)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __repr__(self) -> str:
        return f"<program of {len(self.jaxpr.eqns)} operations>"


class Traced(eqx.Module):
    """A function from arrays to one array."""

    program: _Program = eqx.field(static=True)
    closure: list[Array]
    arrays: list[Array]

    def __call__(self, *inputs: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.closure, *self.arrays, *inputs)[0]

    @property
    def size(self) -> int:
        """The number of entries that it returns."""
        return self.program.jaxpr.outvars[0].aval.size


def trace(function: Callable[..., Array], extra: Any, *inputs: Any) -> Traced:
    """`function(extra, *inputs)` as a function of inputs like these. `extra` is any pytree."""
    leaves, structure = jax.tree.flatten(extra)
    # Python floats are traced too, so that a sweep over one compiles once.
    dynamic = [eqx.is_array(leaf) or isinstance(leaf, float) for leaf in leaves]
    arrays = [jnp.asarray(leaf) for leaf, traced in zip(leaves, dynamic, strict=True) if traced]

    def flat(arrays: list[Array], *inputs: Array) -> Array:
        values = iter(arrays)
        merged = [next(values) if traced else a for a, traced in zip(leaves, dynamic, strict=True)]
        return function(jax.tree.unflatten(structure, merged), *inputs)

    closed = jax.make_jaxpr(flat)(arrays, *inputs)
    return Traced(_Program(closed.jaxpr), [jnp.asarray(a) for a in closed.consts], arrays)


@contextlib.contextmanager
def in_both_modes(remedy: str) -> Iterator[None]:
    """Explain it if a user's function turns out to lack forward or reverse derivatives."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not any(sign in str(error) for sign in _ONE_MODE):
            raise
        raise TypeError(
            "The function needs both forward and reverse derivatives. A jax.custom_vjp (as in "
            f"odeint) or a lax.while_loop has only one: use jax.custom_jvp or lax.scan. {remedy}"
        ) from error
