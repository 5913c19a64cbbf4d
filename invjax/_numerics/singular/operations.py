"""What each operation of a program can do to a derivative, as far as its name and shapes say."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.scipy import special

# These overflow for operands of ordinary size.
GROWING = {"exp", "exp2", "expm1", "sinh", "cosh", "pow"}
# These level off, so that an infinite operand has a finite result.
SIGMOIDS = {"logistic", "tanh", "erf", "erfc", "atan"}
EXPONENTIALS = {"exp", "exp2", "expm1"}
# So do these for some operands, at which their result tends to 0.
DECAYING = {"div", "pow", "rsqrt", "reciprocal"}
# The operands at which these are finite, with an infinite slope.
ROOTS = {"sqrt": 0, "cbrt": 0, "pow": 0, "asin": 1, "acos": 1, "acosh": 1, "_xlogx": 0}
# log1p is left out: it is written for small operands, and so is seldom near its pole.
LOGARITHMS = {"log", "xlogy", "xlog1py"}
CHOICES = {"select_n", "max", "min"}
ELEMENTWISE = {
    *(*GROWING, *SIGMOIDS, *DECAYING, *ROOTS, *LOGARITHMS, *CHOICES),
    *("add", "add_any", "sub", "mul", "neg", "abs", "square", "integer_pow", "sin", "cos", "log1p"),
    *("convert_element_type", "copy", "complex", "real", "imag", "conj"),
}
# Each entry of the result is a sum of entries of the floating-point operands, or one of them.
REARRANGING = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "stack"),
    *("slice", "split", "unstack", "dynamic_slice", "gather", "reduce_sum", "cumsum"),
}
# The functions of `jax.scipy.special` that appear whole in a program, by their names there.
_SPECIAL: dict[str, Callable[..., Any]] = {
    "xlogy": special.xlogy,
    "xlog1py": special.xlog1py,
    "_xlogx": lambda x: -special.entr(x),
}


class Hazard(enum.Flag):
    """Why an array, or its slope, might not be finite although the model's value is."""

    NONE = 0
    OVERFLOW = enum.auto()
    # A logarithm of 0, or a division by it.
    POLE = enum.auto()
    # It was multiplied by an array that may hold infinity, as the logarithms of doses do.
    DATA = enum.auto()
    # An infinite slope, or an operand outside the function's domain.
    ROOT = enum.auto()


def name_of(eqn: Any) -> str:
    """The primitive's name, or a closer one where that depends on its parameters."""
    name = eqn.primitive.name
    if name == "custom_jvp_call":
        called = eqn.params["call_jaxpr"].jaxpr.debug_info.func_name
        return called if called in _SPECIAL else name
    if name == "integer_pow" and eqn.params["y"] < 0:
        return "reciprocal"
    if name == "pow" and isinstance(base := eqn.invars[0], core.Literal) and base.val != 0:
        return "exp"
    return name


def is_inexact(var: Any) -> bool:
    """Whether it can have a derivative."""
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.inexact)


def is_heavy(eqn: Any) -> bool:
    """Whether it holds a loop, a kernel or a side effect, and so must not be evaluated twice."""
    name = eqn.primitive.name
    inner = [e for jaxpr in core.jaxprs_in_params(eqn.params) for e in jaxpr.eqns]
    if name in ("jit", "custom_jvp_call"):
        return any(map(is_heavy, inner))
    opaque = name.startswith("invjax") or name.endswith(("callback", "_call"))
    return opaque or name in ("scan", "while", "cond", "remat2") or bool(eqn.effects)


def apply(jaxpr: Any, eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of one equation of `jaxpr` for these operands."""
    pairs = zip(eqn.invars, operands, strict=True)
    given = {var: value for var, value in pairs if not isinstance(var, core.Literal)}
    info = jaxpr.debug_info.with_unknown_names()
    alone = core.Jaxpr([], list(given), eqn.outvars, [eqn], eqn.effects, info)
    return jax.core.eval_jaxpr(alone, [], *given.values())


def apply_elementwise(eqn: Any, operands: Sequence[Any]) -> Any:
    """The result of an elementwise equation, for operands that may have been broadcast."""
    if eqn.primitive.name == "custom_jvp_call":
        return _SPECIAL[name_of(eqn)](*operands)
    return eqn.primitive.bind(*operands, **eqn.params)


class Values(dict):
    """The value of each variable of a program. A literal is its own."""

    def of(self, variables: Sequence[Any]) -> list[Any]:
        """The values of these variables."""
        return [var.val if isinstance(var, core.Literal) else self[var] for var in variables]


def inlined(jaxpr: Any, *inputs: Any) -> list[Any]:
    """Evaluate a program on its constants and arguments, with its light `jit` calls written out."""
    values = Values(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    for eqn in jaxpr.eqns:
        operands = values.of(eqn.invars)
        if eqn.primitive.name == "jit" and not is_heavy(eqn):
            inner = eqn.params["jaxpr"]
            results = inlined(inner.jaxpr, *inner.consts, *operands)
        else:
            results = apply(jaxpr, eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return values.of(jaxpr.outvars)


class Dependence:
    """Which variables of a program move with the unknowns, and the hazards of each."""

    def __init__(self, jaxpr: Any, unknowns: Any) -> None:
        self._moving = {unknowns}
        # Those that depend on an array of data or of predictors, some entry of which may be 0.
        self._data = {v for v in (*jaxpr.constvars, *jaxpr.invars) if v.aval.size > 1} - {unknowns}
        self._hazards: dict[Any, Hazard] = {}
        # Their sign is known. Those that are `_kept_from_zero` need no guard, or have the user's.
        self._not_negative: set[Any] = set()
        self._kept_from_zero: set[Any] = set()
        for eqn in jaxpr.eqns:
            self._note_sign(eqn)
            if any(map(self.moves, eqn.invars)):
                self._moving.update(filter(is_inexact, eqn.outvars))
            if eqn.primitive.name == "iota" or any(map(self._is_data, eqn.invars)):
                self._data.update(eqn.outvars)
            self._hazards.update(dict.fromkeys(eqn.outvars, self._hazard_of_result(eqn)))

    def moves(self, var: Any) -> bool:
        """Whether it has a derivative in the unknowns."""
        return not isinstance(var, core.Literal) and var in self._moving

    def hazard(self, *variables: Any) -> Hazard:
        """All that may go wrong in these."""
        found = Hazard.NONE
        for var in variables:
            found |= self._hazards.get(var, found) if self.moves(var) else found
        return found

    def edge_operand(self, eqn: Any) -> int | None:
        """Which operand may reach the foot of a root or a pole, if one can."""
        name = name_of(eqn)
        if not (name in ROOTS or name in LOGARITHMS or name in DECAYING):
            return None
        i = int(name in ("div", "xlogy", "xlog1py"))
        at_zero = not ROOTS.get(name) and name != "xlog1py"
        safe = at_zero and self._has_sign(eqn.invars[i], self._kept_from_zero)
        return None if safe else i

    def _has_sign(self, var: Any, known: set[Any]) -> bool:
        return bool(np.real(var.val) > 0) if isinstance(var, core.Literal) else var in known

    def _note_sign(self, eqn: Any) -> None:
        name, operands = name_of(eqn), eqn.invars
        signed = [self._has_sign(var, self._not_negative) for var in operands]
        apart = [self._has_sign(var, self._kept_from_zero) for var in operands]
        passes = name in ("convert_element_type", "broadcast_in_dim", "reduce_sum", "sqrt", "add")
        even = name == "integer_pow" and eqn.params["y"] % 2 == 0
        if even or name in ("exp", "abs", "square", "sqrt") or (passes and all(signed)):
            self._not_negative.update(eqn.outvars)
        if any(apart) and (name in ("select_n", "max") or (passes and all(signed))):
            self._kept_from_zero.update(eqn.outvars)

    def _is_data(self, var: Any) -> bool:
        return not isinstance(var, core.Literal) and var in self._data

    def _hazard_of_result(self, eqn: Any) -> Hazard:
        name, found = name_of(eqn), self.hazard(*eqn.invars)
        if name in SIGMOIDS:
            return found & Hazard.ROOT
        if name not in ELEMENTWISE and name not in REARRANGING:
            return Hazard.NONE
        if name in GROWING:
            found |= Hazard.OVERFLOW
        if (i := self.edge_operand(eqn)) is not None:
            if name in ROOTS or name in LOGARITHMS:
                found |= Hazard.ROOT
            if name in LOGARITHMS or (name in DECAYING and self._is_data(eqn.invars[i])):
                found |= Hazard.POLE
        if name in ("mul", "div") and any(map(self._is_data, eqn.invars)):
            found |= Hazard.DATA
        return found
