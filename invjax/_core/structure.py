"""What can be proved about a user's function by reading its program.

Trying a function on some numbers could be fooled, as by Huber's function of small ones, and is
impossible under `jit`. So each test here follows the argument through the operations. An operation
that it does not know makes the answer False, which costs speed and never a wrong result.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jaxtyping import PyTree

_ELEMENTWISE = frozenset(
    """abs add add_any and cbrt clamp complex conj convert_element_type copy cos div eq exp expm1 ge
    gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow real rsqrt
    select_n sign sin sqrt square stop_gradient sub tanh""".split()  # noqa: SIM905
)
_REARRANGING = frozenset({"conj", "convert_element_type", "copy", "neg", "reshape", "squeeze"})
_CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call"})

# From an equation and what is known of its inputs, what is known of its results. None stands for
# a value that does not depend on the argument.
_Rule = Callable[[Any, list[Any]], Any]


def _follow(jaxpr: Any, inputs: Sequence[Any], rule: _Rule) -> list[Any]:
    """What is known of the results of a program."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[Any]:
        return [None if isinstance(v, core.Literal) else known.get(v) for v in variables]

    for eqn in jaxpr.eqns:
        given = read(eqn.invars)
        if all(item is None for item in given):
            continue
        if eqn.primitive.name in _CALLS:
            results = _follow(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], given, rule)
        else:
            results = [rule(eqn, given)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _program(function: Callable[..., Any], *like: PyTree) -> Any:
    return jax.make_jaxpr(lambda *arguments: function(*arguments))(*like).jaxpr


def is_identity(function: Callable[[PyTree], PyTree], like: PyTree) -> bool:
    """Whether the function returns its argument as it is."""
    program = _program(function, like)
    return list(program.outvars) == list(program.invars)


def ignores_first(function: Callable[..., Any], first: PyTree, *others: PyTree) -> bool:
    """Whether the result does not depend on the first argument's values."""
    program, count = _program(function, first, *others), len(jax.tree.leaves(first))
    inputs = [True] * count + [None] * (len(program.invars) - count)
    return not any(_follow(program, inputs, lambda eqn, given: True))


def is_entrywise(function: Callable[..., Any], *like: PyTree) -> bool:
    """Whether each entry of the result depends only on that entry of arguments of one shape."""

    def rule(eqn: Any, given: list[Any]) -> bool:
        return eqn.primitive.name in _ELEMENTWISE and False not in given

    try:
        program = _program(function, *like)
    except (TypeError, ValueError):  # It takes a number where `like` has an array.
        return False
    return False not in _follow(program, [True] * len(program.invars), rule)


class _Form(enum.Enum):
    """How a value depends on an array z. The weights w and the sums do not depend on z."""

    SCALED = "w z, entry by entry"
    MODULUS = "|w z|"
    SQUARES = "sums of w |z|^2"
    ROOT = "the root of such sums"
    OTHER = "anything else"


def is_sum_of_squares(function: Callable[[PyTree], Any], like: PyTree) -> bool:
    """Whether the function is `sum(w * |z|**2)`, for some fixed weights w."""
    program = _program(function, like)
    inputs = [(_Form.SCALED, leaf) for leaf in range(len(program.invars))]
    return _follow(program, inputs, _form_of) == [(_Form.SQUARES, None)]


def _form_of(eqn: Any, given: list[Any]) -> tuple[_Form, int | None]:
    """The form of an equation's result, and which leaf of z it follows entry by entry."""
    name, moving = eqn.primitive.name, [item for item in given if item is not None]
    (form, leaf), squares = moving[0], (_Form.SQUARES, None)
    sizes = {v.aval.size for v, item in zip(eqn.invars, given, strict=True) if item is not None}
    keeps_size = sizes == {eqn.outvars[0].aval.size}
    by_constant = len(moving) == 1 and (name == "mul" or (name == "div" and given[1] is None))
    is_square = name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)
    if len(moving) == 2 and moving[0] == moving[1] and form in (_Form.SCALED, _Form.MODULUS):
        is_square = name == "mul" and keeps_size
        is_square |= name == "dot_general" and all(v.aval.ndim == 1 for v in eqn.invars)

    if form is _Form.SQUARES and all(item == squares for item in moving):
        constants = [v for v, item in zip(eqn.invars, given, strict=True) if item is None]
        adds = name == "add" and all(isinstance(v, core.Literal) and v.val == 0 for v in constants)
        if adds or by_constant or name in _REARRANGING | {"reduce_sum", "real"}:
            return squares
        return (_Form.ROOT if name == "sqrt" else _Form.OTHER), None
    if is_square and form is not _Form.OTHER and form is not _Form.SQUARES:
        return squares
    if form is _Form.SCALED and keeps_size and (by_constant or name in _REARRANGING):
        return (_Form.OTHER, None) if eqn.params.get("dimensions") else (form, leaf)
    if form is _Form.SCALED and name == "abs":
        return _Form.MODULUS, leaf
    return _Form.OTHER, None
