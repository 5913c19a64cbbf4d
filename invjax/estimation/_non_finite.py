"""The error for a start at which something is not finite. It names the datum and the unknown."""

import dataclasses
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from invjax._core.checks import known_value, refuse_where
from invjax._core.layout import Layout, entry_names, named_leaves
from invjax._numerics.trees import constant
from invjax.estimation._problem import Problem, Units

_MOST_NAMED = 3


def explain_non_finite(problem: Problem, start: Array, args: Any, name: str) -> NoReturn:
    """Raise, saying what is not finite at the start, which the user calls `name`."""
    for label, leaf in named_leaves(args, "args"):
        if eqx.is_inexact_array_like(leaf) and (known := known_value(leaf)) is not None:
            refuse_where(np.isnan(known), known, label, "a number")
    problem = dataclasses.replace(problem, units=Units.one(start), anchor=None)
    problem, x = constant((problem, problem.clip(start)))
    what = "residual" if problem.least_squares else "objective"
    function = problem.weighted if problem.least_squares else problem.raw
    where = f"at {name} (once moved inside the bounds)"

    def data(bad: np.ndarray) -> str:
        layout = problem.output_layout if problem.least_squares else problem.y_layout
        return _listed(", for ", bad, layout, "residual" if problem.least_squares else "y")

    def slopes_in_y(x: Array) -> Array:
        """Each datum's own term of an objective shows in the slope in that datum."""
        return jax.grad(lambda y: problem.with_y(y).raw(x))(problem.y)

    terms = function if problem.least_squares else slopes_in_y
    if _bad(function(x)).any():
        raise ValueError(
            f"The {what} is not finite {where}{data(_bad(terms(x)))}. Start where it is finite, "
            "and look for a logarithm, a root or a division at 0."
        )
    # Forward mode keeps the data apart, and reverse mode the unknowns.
    bad_data = np.zeros(0, bool)
    if problem.least_squares or problem.modes.working == "both":
        bad_data = _bad(jax.jvp(terms, (x,), (jnp.ones_like(x),))[1])
    gradient = jax.grad(lambda x: jnp.sum(function(x)))
    order, bad_unknowns = "derivative", _bad(gradient(x))
    if not (bad_unknowns.any() or problem.least_squares):
        order, bad_unknowns = "second derivative", _bad(problem.hessian(x)(jnp.ones_like(x)))
    raise ValueError(
        f"The {order} of the {what} is not finite {where}"
        f"{_listed(', in ', bad_unknowns, problem.x_layout, 'x')}{data(bad_data)}. Look there for "
        "a logarithm, a root or a division at 0, or an overflow. Start elsewhere, leave those data "
        "out, or keep the operand away from that value with jnp.where."
    )


def _bad(values: Array) -> np.ndarray:
    """Which entries are known not to be finite."""
    known = known_value(values)
    return np.zeros(0, bool) if known is None else ~np.isfinite(known)


def _listed(prefix: str, chosen: np.ndarray, layout: Layout, stem: str) -> str:
    """The first few chosen entries by name, or nothing if there are none."""
    places = np.flatnonzero(chosen)
    if not places.size:
        return ""
    names = entry_names(layout.join(np.zeros(layout.size, np.float32)), stem)  # type: ignore[arg-type]
    more = f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
    return prefix + ", ".join(names[place] for place in places[:_MOST_NAMED]) + more
