"""The entries of each operation whose derivatives in the unknowns are to be cut.

An entry is *pinned* if it stays the same when the unknowns move a little, as t / c does at t = 0.
It is *flat* if it is pinned at the foot of a root, or has levelled off at a huge operand. Its slope
is then 0, whatever the chain rule says. An entry is *unused* if it feeds only flat entries, or the
losing side of a choice. Reverse mode would multiply its infinite slope by 0.

A mask is an array, or a Python bool where the program alone decides it. That keeps the rewritten
program short, and leaves one without hazards as it is.
"""

import functools
from typing import Any

import jax.numpy as jnp

from invjax._numerics.singular import operations as ops
from invjax._numerics.singular.operations import Hazard

Mask = Any


def any_of(*masks: Mask) -> Mask:
    """Elementwise or."""
    if any(mask is True for mask in masks):
        return True
    arrays = [mask for mask in masks if mask is not False]
    return functools.reduce(jnp.logical_or, arrays) if arrays else False


def all_of(*masks: Mask) -> Mask:
    """Elementwise and."""
    if any(mask is False for mask in masks):
        return False
    arrays = list({id(mask): mask for mask in masks if mask is not True}.values())
    return functools.reduce(jnp.logical_and, arrays) if arrays else True


def none_of(mask: Mask) -> Mask:
    """Elementwise not."""
    return not mask if isinstance(mask, bool) else ~mask


def pinned(jaxpr: Any, eqn: Any, operands: list, results: list, pins: list[Mask]) -> list[Mask]:
    """Which entries of each result are pinned, given those of the operands."""
    name = ops.name_of(eqn)
    if name in ops.ELEMENTWISE:
        return [_pinned_elementwise(name, operands, results[0], pins)]
    real = not any(map(jnp.iscomplexobj, operands))
    moving = [pin is not True for pin in pins]
    can_pin = any(
        pin is not False for var, pin in zip(eqn.invars, pins, strict=True) if ops.is_inexact(var)
    )
    if name not in ops.REARRANGING or not (can_pin and real and any(moving)):
        return [False] * len(results)
    # The operation itself counts the moving entries that reach each of its results.
    counts = [
        jnp.where(pin, 0, jnp.ones_like(value)) if ops.is_inexact(var) else value
        for var, value, pin in zip(eqn.invars, operands, pins, strict=True)
    ]
    return [count == 0 for count in ops.apply(jaxpr, eqn, counts)]


def _pinned_elementwise(name: str, operands: list, result: Any, pins: list[Mask]) -> Mask:
    if name in ops.CHOICES:
        if all(pin is False for pin in pins[name == "select_n" :]):
            return False
        return all_of(*(any_of(pin, loses(name, operands, i)) for i, pin in enumerate(pins)))

    # A pinned 0 or infinity decides a product, a quotient or a power alone.
    deciding = {"mul": (0, 1), "div": (0, 1), "pow": (0,), "xlogy": (0,), "xlog1py": (0,)}
    cases = [all_of(*pins)]
    for i in (i for i, pin in enumerate(pins) if pin is not False):
        if i in deciding.get(name, ()):
            cases.append(all_of(pins[i], (operands[i] == 0) | jnp.isinf(operands[i])))
        elif name in ("add", "sub") and jnp.ndim(operands[i]):
            cases.append(all_of(pins[i], jnp.isinf(operands[i])))
    return any_of(*cases)


def overflowed(operands: list, result: Any) -> Mask:
    """Where the result is too large to hold, and so stays infinite. A pole is not such a place."""
    return all_of(jnp.isinf(result), *(jnp.isfinite(a) & (a != 0) for a in operands))


def loses(name: str, operands: list, i: int) -> Mask:
    """Where a choice does not take its operand `i`."""
    if name == "select_n":
        return i > 0 and operands[0] != jnp.result_type(operands[0]).type(i - 1)
    return operands[i] < operands[1 - i] if name == "max" else operands[i] > operands[1 - i]


def at_edge(name: str, operands: list, i: int) -> Mask:
    """Where operand `i` is at the foot of a root, or at a pole."""
    if ops.ROOTS.get(name):
        return jnp.abs(operands[i]) == ops.ROOTS[name]
    return operands[i] == (-1 if name == "xlog1py" else 0)


def flat(
    name: str, operands: list, result: Any, pins: list[Mask], hazards: list[Hazard], edge: Mask
) -> Mask:
    """Where an elementwise operation has the slope 0, though the chain rule may not give it."""
    cases = []
    if name in ops.ROOTS:
        cases.append(all_of(pins[0], edge))
    if name in ("xlogy", "xlog1py"):
        cases.append(all_of(pins[0], operands[0] == 0, edge))
    for i in _levelling_operands(name, len(operands)):
        wanted = Hazard.OVERFLOW | Hazard.POLE
        if hazards[i] & (wanted | Hazard.DATA if name in ops.SIGMOIDS else wanted):
            cases.append(_levelled(name, operands[i], result, pins[i], hazards[i]))
    return any_of(*cases)


def _levelling_operands(name: str, count: int) -> range:
    if name == "div":
        return range(1, 2)
    return range(count if name in ops.SIGMOIDS | ops.EXPONENTIALS | ops.DECAYING else 0)


def _levelled(name: str, operand: Any, result: Any, pin: Mask, hazard: Hazard) -> Mask:
    info, size = jnp.finfo(result.dtype), jnp.abs(operand)
    # The operand's derivatives overflow before it does. This leaves them a factor of 1 / eps**2.
    huge = size > float(info.max) * float(info.eps) ** 2
    if name in ops.DECAYING:
        huge &= jnp.abs(result) < float(info.eps)
    elif name in ops.EXPONENTIALS:
        huge &= jnp.isfinite(result)
    # Beside a pole that moves there can be a slope, as 1 / (1 + t / p) has at p = 0.
    return all_of(huge, any_of(pin, jnp.isfinite(size))) if hazard & Hazard.POLE else huge
