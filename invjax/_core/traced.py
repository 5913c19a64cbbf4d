"""A user's function as a pytree: its program is static, and every array that it uses is a leaf.

Tracing on each call, and comparing programs by their structure, has three effects. Arrays and
tracers in a closure become arguments of the compiled solver. A new closure over new values does
not compile again. A global that has changed since the last call is never stale.

A function's own derivative rule is part of its program. JAX keeps the rule as a Python function
and wraps it anew on each trace, so rules are compared by tracing them too.
"""

import contextlib
import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from invjax._core.checks import known_value
from invjax._core.precision import users_precision

# The parameters in which `jax.custom_jvp` and `jax.custom_vjp` keep their rules.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
# A rule may call a function with a rule of its own. The verbs take up to three derivatives.
_DEEPEST_RULE = 3
# How JAX says that a function lacks one mode of differentiation.
_ONE_MODE = ("to a custom_vjp function", "Reverse-mode differentiation does not work")
# The program of a jitted function is the same object on each trace, so it is examined once.
_examined: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class ByIdentity:
    """Equal only for the same object, which it keeps alive so that no other can take its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def _signature(value: Any, within: tuple = ()) -> Hashable:
    """A key that is equal only for programs, or parameters of one, that compute the same thing.

    `within` has the keys of the functions whose derivative rules led here.
    """
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        # In newer versions of JAX the two are one class, which is its own `jaxpr`.
        jaxpr = getattr(value, "jaxpr", value)
        constants = tuple(map(_constant, getattr(value, "consts", ())))
        if within:
            return _program_signature(jaxpr, within), constants
        if jaxpr not in _examined:
            _examined[jaxpr] = _program_signature(jaxpr, ())
        return _examined[jaxpr], constants
    if isinstance(value, tuple | list):
        return tuple(_signature(item, within) for item in value)
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def _constant(array: Any) -> Hashable:
    """An array that stays inside a program. Reading a large one on every call would be slow."""
    is_key = jnp.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
    known = None if is_key or np.size(array) > 1000 else known_value(array)
    return ByIdentity(array) if known is None else known.tobytes()


def _program_signature(jaxpr: Any, within: tuple) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def equation(eqn: Any) -> Hashable:
        params = tuple((k, _signature(v, within)) for k, v in eqn.params.items() if k not in _RULES)
        # A rule usually calls its own function, and that call has been examined already.
        wanted = eqn.params.keys() & _RULES and params not in within and len(within) < _DEEPEST_RULE
        rule = _rule_signature(jaxpr, eqn, (*within, params)) if wanted else None
        return eqn.primitive, params, rule, tuple(map(atom, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple(map(equation, jaxpr.eqns))
    return jaxpr.debug_info.func_src_info, inputs, body, tuple(map(atom, jaxpr.outvars))


def _rule_signature(jaxpr: Any, eqn: Any, within: tuple) -> Hashable:
    """The key of the derivative of one equation of `jaxpr`, which calls a function with a rule."""
    inputs = list(dict.fromkeys(var for var in eqn.invars if not isinstance(var, core.Literal)))
    closure = eqn.invars[: eqn.params.get("num_consts", 0)]
    moving = [var for var in inputs if _is_inexact(var) and not any(var is c for c in closure)]
    fixed = [var for var in inputs if var not in moving]
    outputs = list(filter(_is_inexact, eqn.outvars))
    info = jaxpr.debug_info.with_unknown_names()
    alone = core.Jaxpr([], [*fixed, *moving], outputs, [eqn], eqn.effects, info)

    def derivative(constants: list[Array], point: list[Array], changes: list[Array]) -> Any:
        def call(*point: Array) -> list[Array]:
            return jax.core.eval_jaxpr(alone, [], *constants, *point)

        if "bwd" in eqn.params:
            return jax.vjp(call, *point)[1](changes)
        return jax.jvp(call, point, changes)

    groups = fixed, moving, outputs if "bwd" in eqn.params else moving
    try:
        traced = jax.make_jaxpr(derivative)(*([var.aval for var in group] for group in groups))
        # The arrays that a rule closes over are compiled in, so their values count.
        values = [hashlib.blake2b(np.asarray(a).tobytes()).digest() for a in traced.consts]
    except Exception as error:
        # A higher derivative that does not exist, as for `odeint`, is in no compiled program.
        if len(within) > 1 and not isinstance(error, jax.errors.TracerArrayConversionError):
            return type(error).__name__
        # The rule refuses some derivative, or closes over a tracer. Compiling again is safe.
        return tuple(ByIdentity(eqn.params.get(name)) for name in _RULES)
    return _program_signature(traced.jaxpr, within), tuple(values)


def _is_inexact(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that compares by what it computes. `source` is the one it was rewritten from."""

    key: Hashable
    jaxpr: Any = dataclasses.field(compare=False)
    source: "Program | None" = dataclasses.field(default=None, compare=False)

    @property
    def as_written(self) -> "Program":
        """The user's own program."""
        return self.source or self

    def __repr__(self) -> str:
        return f"<program of {len(self.jaxpr.eqns)} operations>"


class Traced(eqx.Module):
    """A function from arrays to one array."""

    program: Program = eqx.field(static=True)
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

    with users_precision():
        closed = jax.make_jaxpr(flat)(arrays, *inputs)
        program = Program(_program_signature(closed.jaxpr, ()), closed.jaxpr)
    return Traced(program, [jnp.asarray(a) for a in closed.consts], arrays)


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
