"""Problems whose Hessian is the same at every x, as that of a regularized linear solve is.

Such a problem learns its preconditioner once: for its solve, its derivatives and its error bars,
and for all the items of a batch. Its answer passes the same tests as any other.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from invjax._core.batching import traced_once, with_own_vmap
from invjax.estimation._problem import Problem
from invjax.estimation.solving._kinks import may_have_kinks
from invjax.estimation.solving._preconditioner import Learned, learn


def is_quadratic(problem: Problem) -> bool:
    """Whether the program of a matrix-free problem shows that its Hessian does not depend on x."""
    if problem.dense or problem.loss is not None or problem.modes.working != "both":
        return False
    program = problem.function.program
    # The Hessian of abs(x) does not depend on x either.
    if program.jaxpr.effects or may_have_kinks(problem):
        return False
    return not _read_by_hessian(program, problem.least_squares)[-2]


@functools.lru_cache(maxsize=256)
def _read_by_hessian(program: Any, least_squares: bool) -> tuple[bool, ...]:
    """For each of the program's arrays, of which x and y come last, whether the Hessian uses it."""
    jaxpr, count = program.jaxpr, len(program.jaxpr.constvars)

    def product(arrays: list[Array], v: Array) -> Array:
        def function(x: Array) -> Array:
            return jax.core.eval_jaxpr(jaxpr, arrays[:count], *arrays[count:-2], x, arrays[-1])[0]

        return jax.jvp(function if least_squares else jax.grad(function), (arrays[-2],), (v,))[1]

    arrays = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]
    return tuple(_read_by(jax.make_jaxpr(product)(arrays, arrays[-2]).jaxpr, [True])[:-1])


def _read_by(jaxpr: Any, wanted: list[bool]) -> list[bool]:
    """Which inputs the wanted outputs may depend on."""

    def chosen(variables: list[Any], flags: list[bool]) -> set[Any]:
        pairs = zip(variables, flags, strict=True)
        return {var for var, flag in pairs if flag and not isinstance(var, core.Literal)}

    needed = chosen(jaxpr.outvars, wanted)
    for eqn in reversed(jaxpr.eqns):
        name, results = eqn.primitive.name, [var in needed for var in eqn.outvars]
        # The second derivative of x**2 comes as 2 x**0.
        if not any(results) or (name == "integer_pow" and eqn.params["y"] == 0):
            continue
        read = [True] * len(eqn.invars)
        if name == "jit":
            read = _read_by(eqn.params["jaxpr"].jaxpr, results)
        needed |= chosen(eqn.invars, read)
    return [var in needed for var in jaxpr.invars]


def learn_once(problem: Problem) -> Learned:
    """The preconditioner of a quadratic, shared by the items of a batch that have one Hessian."""
    function = problem.function
    read = iter(_read_by_hessian(function.program, problem.least_squares))

    def if_read(array: Array) -> Array:
        """What the Hessian does not read must not make it a batch."""
        return array if next(read) else jnp.zeros_like(array)

    closure, arrays, (_, y) = (
        list(map(if_read, group))
        for group in (function.closure, function.arrays, (problem.units.x, problem.y))
    )
    function = dataclasses.replace(function, closure=closure, arrays=arrays)
    offset = None if problem.offset is None else jnp.zeros_like(problem.offset)
    bare = dataclasses.replace(
        problem, function=function, y=y, offset=offset, lower=None, upper=None
    )
    return with_own_vmap(_learn_at_zero, _learn_for_batch)(bare)


@traced_once
def _learn_at_zero(problem: Problem) -> Learned:
    return learn(problem, jnp.zeros_like(problem.units.x))


def _learn_for_batch(arguments_of: Callable[[Any], tuple], items: PyTree) -> Learned:
    """Under `jit` each item has units of its own. They seldom differ from those of the last."""

    def learn_for(item: PyTree) -> Learned:
        return _learn_at_zero(*arguments_of(item))

    (batch,) = items
    if jax.tree.leaves(dataclasses.replace(batch, units=None)):
        return jax.vmap(learn_for)(items)

    def reuse_or_learn(last: Learned, entry: tuple[PyTree, Array]) -> tuple[Learned, Learned]:
        item, same = entry
        learned = jax.lax.cond(same, lambda: last, lambda: learn_for(item))
        return learned, learned

    units = jnp.column_stack(jax.tree.leaves(items))
    same = jnp.pad(jnp.all(units[1:] == units[:-1], axis=1), (1, 0))
    problem = arguments_of(jax.tree.map(lambda leaf: leaf[0], items))[0]
    return jax.lax.scan(reuse_or_learn, Learned.blank(problem), (items, same))[1]
