"""The rewriting of a traced program, which changes its derivatives and keeps its value."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Bool

from invjax._core.traced import Program, Traced
from invjax._numerics.singular import masks
from invjax._numerics.singular import operations as ops
from invjax._numerics.singular.masks import Mask, all_of, any_of
from invjax._numerics.singular.operations import Dependence, Hazard, Values


def guarded(function: Traced, can_hold: bool) -> Traced:
    """`function(x, y)` with finite derivatives in x wherever a singular entry is constant in x.

    Its derivatives in other arrays are right or NaN there. If `can_hold`, the result is for
    `holding`.
    """
    if (rewritten := _rewritten(function.program, can_hold)) is None:
        return function
    program, constants = rewritten
    held: Any = [np.zeros(function.program.jaxpr.invars[-2].aval.shape, bool)] * can_hold
    return Traced(program, constants, [*function.closure, *function.arrays, *held])


def for_jacobian(function: Traced) -> Traced:
    """A guarded function in a cheaper form, which has only a first derivative in x, forward.

    That mode needs no cuts ahead of a flat entry, since the entry itself drops whatever reaches it.
    """
    if (source := function.program.source) is None:
        return function
    can_hold = len(function.arrays) + 2 > len(source.jaxpr.constvars) + len(source.jaxpr.invars)
    rewritten = _rewritten(source, can_hold, forward=True)
    assert rewritten is not None
    return Traced(*rewritten, function.arrays)


def holding(function: Traced, held: Bool[Array, " n"]) -> Traced:
    """The guarded function, for which these unknowns count as constants under its roots."""
    if function.program.source is None:
        return function
    return dataclasses.replace(function, arrays=[*function.arrays[:-1], held])


def divides_overflows(function: Traced) -> bool:
    """Whether it holds a quotient like exp(z) / (1 + exp(z)).

    Autodiff's second derivative of that is finite and false once the divisor's cube overflows.
    """
    return _divides_overflows(function.program.as_written)


@functools.lru_cache(maxsize=256)
def _divides_overflows(program: Program) -> bool:
    jaxpr = _inlined(program).jaxpr
    hazard = Dependence(jaxpr, jaxpr.invars[-2]).hazard
    quotients = (eqn.invars for eqn in jaxpr.eqns if eqn.primitive.name == "div")
    return any(Hazard.OVERFLOW in hazard(top) & hazard(bottom) for top, bottom in quotients)


def has_roots(function: Traced) -> bool:
    """Whether the unknowns pass through a root, a power or a logarithm."""
    return _has_roots(function.program.as_written)


@functools.lru_cache(maxsize=256)
def _has_roots(program: Program) -> bool:
    jaxpr = _inlined(program).jaxpr
    dependence = Dependence(jaxpr, jaxpr.invars[-2])
    names = {
        ops.name_of(eqn)
        for eqn in jaxpr.eqns
        if (i := dependence.edge_operand(eqn)) is not None and dependence.moves(eqn.invars[i])
    }
    if not names.isdisjoint({*ops.ROOTS, "xlogy", "xlog1py"}):
        return True
    # The logarithm of 0 is of concern only if something makes it finite again.
    return not names.isdisjoint(ops.LOGARITHMS) and _rewritten(program, False) is not None


@functools.lru_cache(maxsize=256)
def _inlined(program: Program) -> Any:
    jaxpr = program.jaxpr
    inputs = (var.aval for var in (*jaxpr.constvars, *jaxpr.invars))
    return jax.make_jaxpr(functools.partial(ops.inlined, jaxpr))(*inputs)


@functools.lru_cache(maxsize=256)
def _rewritten(
    program: Program, can_hold: bool, forward: bool = False
) -> tuple[Program, list[Array]] | None:
    """The new program and its constants, or None if the old one needs no guard."""
    closed = _inlined(program)
    changed = False

    def run(arrays: list[Array], held: list[Array], x: Array, y: Array) -> list[Array]:
        nonlocal changed
        rewriter = _Rewriter(closed.jaxpr, forward)
        results = rewriter.run([*closed.consts, *arrays, x, y], held[0] if held else False)
        changed = rewriter.changed
        return results

    *arrays, x, y = closed.in_avals
    held = [jax.ShapeDtypeStruct(x.shape, bool)] * can_hold
    with jax.numpy_dtype_promotion("standard"):
        new = jax.make_jaxpr(run)(arrays, held, x, y)
    if not (changed or forward):
        return None
    return Program((program.key, can_hold, forward), _pruned(new.jaxpr), program), list(new.consts)


def _pruned(jaxpr: Any) -> Any:
    """The program without the equations that nothing reads, such as masks that found no use."""
    wanted, kept = set(map(id, jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not wanted.isdisjoint(map(id, eqn.outvars)):
            kept.append(eqn)
            wanted.update(map(id, eqn.invars))
    return jaxpr.replace(eqns=kept[::-1])


def _cut(value: Any, mask: Mask) -> Any:
    """`value`, with no derivative in these entries. A select stops a NaN; a product would not."""
    return value if mask is False else jnp.where(mask, jax.lax.stop_gradient(value), value)


class _Rewriter:
    """Evaluates each stretch of light equations twice: to find the masks, and to apply them.

    The first pass is `frozen`, in that it has no derivative in the unknowns. For `forward` mode
    alone the two go in step, and XLA then computes their values once.
    """

    def __init__(self, jaxpr: Any, forward: bool) -> None:
        self.jaxpr, self.dependence = jaxpr, Dependence(jaxpr, jaxpr.invars[-2])
        self.forward, self.changed = forward, False
        self.live, self.frozen = Values(), Values()
        self.pins: dict[Any, Mask] = {}
        # Where a result has a slope that is truly infinite, which no cut may hide.
        self.steep: dict[Any, Mask] = {}

    def run(self, inputs: list[Any], held: Mask) -> list[Any]:
        """The program's results for its constants and arguments."""
        jaxpr = self.jaxpr
        self._enter([*jaxpr.constvars, *jaxpr.invars], inputs)
        self.pins[jaxpr.invars[-2]] = held
        later = list(jaxpr.eqns)
        for heavy, group in itertools.groupby(jaxpr.eqns, ops.is_heavy):
            eqns = list(group)
            del later[: len(eqns)]
            if heavy:
                for eqn in eqns:
                    self._enter(eqn.outvars, ops.apply(jaxpr, eqn, self.live.of(eqn.invars)))
                continue
            if self.forward:
                for eqn in eqns:
                    self._step_forward(eqn)
                continue
            flats = list(map(self._freeze, eqns))
            read = [*jaxpr.outvars, *(var for eqn in later for var in eqn.invars)]
            cuts = self._cuts(eqns, flats, filter(self.dependence.moves, read))
            for eqn, flat, cut in zip(eqns, flats, cuts, strict=True):
                self._evaluate(eqn, flat, cut)
        return self.live.of(jaxpr.outvars)

    def _enter(self, variables: list[Any], values: list[Any]) -> None:
        for var, value in zip(variables, values, strict=True):
            self.live[var] = value
            self.frozen[var] = jax.lax.stop_gradient(value) if self.dependence.moves(var) else value

    def _step_forward(self, eqn: Any) -> None:
        flat, is_extreme = self._freeze(eqn), ops.name_of(eqn) in ("max", "min")
        # JAX's rule for max and min takes a product with the loser's slope.
        cuts = self._ignored(eqn, False) if is_extreme else [False] * len(eqn.invars)
        self._evaluate(eqn, flat, cuts)
        self._enter(eqn.outvars, self.live.of(eqn.outvars))

    def _freeze(self, eqn: Any) -> Mask:
        """Record the frozen results and where they are pinned, and return where they are flat."""
        operands, name = self.frozen.of(eqn.invars), ops.name_of(eqn)
        if self.forward and self._divides_by_huge(eqn):  # the same division as in `_evaluate`
            top, bottom = operands
            results = [ops.apply_elementwise(eqn, _scaled_for_slope(top, bottom, bottom))]
        else:
            results = ops.apply(self.jaxpr, eqn, operands)
        self.frozen.update(zip(eqn.outvars, results, strict=True))
        if not any(map(self.dependence.moves, eqn.outvars)):
            return False
        pins = [self.pins.get(v, False) if self.dependence.moves(v) else True for v in eqn.invars]
        pinned, flat = masks.pinned(self.jaxpr, eqn, operands, results, pins), False
        if name in ops.ELEMENTWISE:
            hazards = list(map(self.dependence.hazard, eqn.invars))
            edge: Mask = False
            if (i := self.dependence.edge_operand(eqn)) is not None:
                edge = masks.at_edge(name, operands, i)
                self.steep[eqn.outvars[0]] = all_of(edge, masks.none_of(pins[i]))
            flat = masks.flat(name, operands, results[0], pins, hazards, edge)
            can_overflow = Hazard.OVERFLOW in self.dependence.hazard(*eqn.outvars)
            if can_overflow and name in ops.GROWING | {"mul", "div"}:
                pinned = [any_of(pinned[0], masks.overflowed(operands, results[0]))]
        self.pins.update(zip(eqn.outvars, pinned, strict=True))
        return flat

    def _divides_by_huge(self, eqn: Any) -> bool:
        return ops.name_of(eqn) == "div" and Hazard.OVERFLOW in self.dependence.hazard(
            eqn.invars[1]
        )

    def _cuts(self, eqns: list[Any], flats: list[Mask], read_later: Any) -> list[list[Mask]]:
        """For each operand of each equation, the entries whose derivative must stop there."""
        unused: dict[Any, Mask] = dict.fromkeys(read_later, False)
        ignored: list[list[Mask]] = []
        for eqn, flat in zip(eqns[::-1], flats[::-1], strict=True):
            result = eqn.outvars[0] if eqn.outvars else None
            idle = all_of(unused.get(result, False), masks.none_of(self.steep.get(result, False)))
            ignored.append(self._ignored(eqn, any_of(flat, idle)))
            for var, mask in zip(eqn.invars, ignored[-1], strict=True):
                if self.dependence.moves(var):
                    whole = np.shape(mask) == var.aval.shape
                    unused[var] = all_of(unused.get(var, True), mask if whole else False)

        # A cut is needed only where the unused entries begin. JAX's rule for max and min takes a
        # product with the loser's slope, so those get one too.
        inside = {var for eqn in eqns for var in eqn.outvars if ops.name_of(eqn) in ops.ELEMENTWISE}

        def needed(eqn: Any, var: Any, mask: Mask) -> bool:
            if isinstance(var, core.Literal) or not ops.is_inexact(var):
                return False
            cut_earlier = var in inside and unused.get(var) is mask
            return not cut_earlier or ops.name_of(eqn) in ("max", "min")

        return [
            [needed(eqn, var, mask) and mask for var, mask in zip(eqn.invars, row, strict=True)]
            for eqn, row in zip(eqns, ignored[::-1], strict=True)
        ]

    def _ignored(self, eqn: Any, unused: Mask) -> list[Mask]:
        """Which entries of each operand do not matter, given those of the result."""
        name = ops.name_of(eqn)
        if name in ops.CHOICES:
            operands = self.frozen.of(eqn.invars)
            risky = [self.dependence.hazard(var) & ~Hazard.DATA for var in eqn.invars]
            lost = [bool(risk) and masks.loses(name, operands, i) for i, risk in enumerate(risky)]
            return [any_of(unused, mask) for mask in lost]
        if name == "reduce_sum" and unused is not False:
            unused = jnp.broadcast_to(unused, eqn.outvars[0].aval.shape)
            shape = eqn.invars[0].aval.shape
            return [jnp.broadcast_to(jnp.expand_dims(unused, eqn.params["axes"]), shape)]
        return [unused if name in ops.ELEMENTWISE else False] * len(eqn.invars)

    def _evaluate(self, eqn: Any, flat: Mask, cuts: list[Mask]) -> None:
        if not any(map(self.dependence.moves, eqn.invars)):
            self.live.update((var, self.frozen[var]) for var in eqn.outvars)
            return
        name = ops.name_of(eqn)
        operands = list(map(_cut, self.live.of(eqn.invars), cuts))
        self.changed |= any(mask is not False for mask in (flat, *cuts))
        if self._divides_by_huge(eqn):
            scaled = _scaled_for_slope if self.forward else _scaled_down
            operands = scaled(operands[0], operands[1], self.frozen[eqn.invars[1]])
        if name in ops.ELEMENTWISE:
            results = [ops.apply_elementwise(eqn, operands)]
        else:
            results = ops.apply(self.jaxpr, eqn, operands)
        if flat is not False:
            # An overflow is flat in everything. At a root or a pole the data may have a slope, and
            # the frozen result has what autodiff makes of that.
            only_overflow = not self.dependence.hazard(*eqn.invars, *eqn.outvars) & _SINGULAR
            frozen = self.frozen[eqn.outvars[0]]
            frozen = jax.lax.stop_gradient(frozen) if only_overflow else frozen
            results = [jnp.where(flat, frozen, results[0])]
        self.live.update(zip(eqn.outvars, results, strict=True))


_SINGULAR = Hazard.POLE | Hazard.ROOT


def _scaled_down(top: Any, bottom: Any, frozen_bottom: Any) -> list[Any]:
    """Both parts of a quotient, scaled so that its rule can square the divisor."""
    size, largest = jnp.abs(jax.lax.stop_gradient(frozen_bottom)), jnp.finfo(bottom.dtype).max
    # Third derivatives take the fourth power. The limit keeps the factor a normal number.
    factor = jnp.where(size > float(largest) ** 0.2, 1 / jnp.minimum(size, float(largest) / 8), 1)
    return [top * factor, bottom * factor]


def _scaled_for_slope(top: Any, bottom: Any, frozen_bottom: Any) -> list[Any]:
    """The same for a first derivative alone, for which one power of two serves every divisor."""
    size, digits = jnp.abs(frozen_bottom), jnp.finfo(bottom.dtype).maxexp
    factor = jnp.where(size > 2.0 ** (digits // 4), 2.0 ** -(digits * 9 // 16), jnp.ones_like(size))
    return [top * factor, bottom * factor]
