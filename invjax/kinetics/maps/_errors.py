"""The errors of the maps, by solving again: for simulated counts, or with weak penalties."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from invjax._core import checks
from invjax._core.compiling import jit, quickly
from invjax._core.progress import progress
from invjax._core.result import ModelWarning, SolveWarning
from invjax._numerics import safe
from invjax._numerics.trees import constant
from invjax.kinetics.maps._problem import Problem
from invjax.kinetics.maps._tracer import Data, Tracer
from invjax.kinetics.models import Params
from invjax.regularization import Fit

# The share of the strengths at which a region's value is taken to be free of their bias. For a
# whole tumour that bias is 6 error bars at the chosen strengths, 1 at a tenth, and 0.2 at this.
_WEAK = 0.01
# If a greater share of the solves fails, the rest are no fair sample.
_MOST_FAILURES = 0.05


def propagate(
    problem: Problem, fit: Fit, g: Callable[[Array], PyTree], debias: bool
) -> tuple[PyTree, PyTree]:
    """`g(x)` and its scatter, of the fit or of one with weak penalties. NaN if that has failed."""
    fit = _again(problem, _WEAK * fit.strength, fit.x) if debias else fit
    value, std = fit.propagate(g)
    value = jax.tree.map(lambda a, error: jnp.where(jnp.isnan(error), jnp.nan, a), value, std)
    _warn_of_nan(std)
    return value, std


def scatter(problem: Problem, fit: Fit, keys: PRNGKeyArray) -> Params:
    """The deviation of each map over fits to counts that are drawn about the fitted ones."""

    def add(sums: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
        with quickly(True):
            data = _drawn(problem.data, fit.fitted, key)
        found = _again(problem._replace(data=data), fit.strength, fit.x)
        with quickly(True):
            return _added(sums, problem.tracer, fit.x, found.x, found.success), None

    zeros = jax.tree.map(jnp.zeros_like, problem.tracer.params(fit.x))
    sums = jnp.zeros_like(fit.dof), zeros, zeros
    if checks.is_traced(fit.x, keys):
        sums = jax.lax.scan(add, sums, keys)[0]
    else:  # This loop runs the programs that the fit has compiled.
        for key in progress(keys, "Simulating scans"):
            sums = add(sums, key)[0]
    count, firsts, seconds = sums
    divisor = jnp.where(count >= (1 - _MOST_FAILURES) * len(keys), count - 1, jnp.nan)
    _warn_of_nan(divisor)
    return {
        name: safe.sqrt(jnp.maximum(seconds[name] - firsts[name] ** 2 / count, 0) / divisor)
        for name in firsts
    }


def _again(problem: Problem, strength: Array, start: Array) -> Fit:
    """The first fit has raised any doubt about the model, and the caller reads the status."""
    with warnings.catch_warnings():
        for category in (ModelWarning, SolveWarning):
            warnings.simplefilter("ignore", category)
        return problem.solve(strength, constant(start))


@jit
def _drawn(data: Data, fitted: Array, key: PRNGKeyArray) -> Data:
    """A weight is an inverse gain. A derivative holds the standardized noise fixed."""
    mean = data.weights * jnp.maximum(fitted, 0)
    drawn = jax.random.poisson(key, constant(mean)).astype(mean.dtype)
    smooth = mean + safe.sqrt(mean) * constant(safe.divide(drawn - mean, safe.sqrt(mean)))
    counts = jnp.where(drawn > 0, drawn + (smooth - constant(smooth)), 0)
    return data._replace(counts=safe.divide(counts, data.weights))


@jit
def _added(sums: tuple, tracer: Tracer, centre: Array, x: Array, solved: Array) -> tuple:
    """The count of the solved samples, and the sums of their changes and of the squares."""
    moved = tracer.params(jnp.where(solved, x, centre))
    change = jax.tree.map(jnp.subtract, moved, tracer.params(centre))
    terms = solved.astype(x.dtype), change, jax.tree.map(jnp.square, change)
    return jax.tree.map(jnp.add, sums, terms)


def _warn_of_nan(errors: PyTree) -> None:
    if any(checks.is_false(~jnp.isnan(leaf).any()) for leaf in jax.tree.leaves(errors)):
        checks.warn(
            "A solve behind the error did not converge, so it is NaN. Give reconstruct more "
            "max_steps, or use float64.",
            SolveWarning,
        )
