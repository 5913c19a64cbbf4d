"""The estimate as a function of the noise, to first and second order (Fessler, 1995).

With g the gradient, H its derivative in x and -B its derivative in the data, a change d of the
data moves the estimate by H^-1 B d (equation 9). The noise is L z, for white z.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from invjax._core import safe
from invjax._core.batching import chunked_map, chunked_sum
from invjax._core.traced import Traced
from invjax._numerics.linear import probes
from invjax._numerics.linear.cg import LinearMap
from invjax._numerics.minimize.implicit import free_solver
from invjax._numerics.one_mode.detection import modes_of
from invjax._numerics.singular.guard import guarded, holding
from invjax._numerics.trees import constant
from invjax.estimation._denoise import denoised_mean
from invjax.estimation._problem import Problem, with_both_modes
from invjax.estimation.solving._curvature import Prepared, inverse_hessian
from invjax.noise import Noise

# Far below the error of any affordable number of probes.
_PROBE_RTOL = 1e-5
# Probes are summed into at most this many maps, which bounds the memory.
_GROUPS = 32


class Point(eqx.Module):
    """A problem, its answer, which unknowns are free there, and the noise."""

    problem: Problem
    x: Float[Array, " n"]
    free: Bool[Array, " n"]
    noise: Noise
    # If the noise level was taken from the residual, the degrees of freedom of that estimate.
    freedom: Float[Array, ""] | None = None
    # The mean curvature of a robust loss, where that of least squares is 1.
    stiffness: Float[Array, ""] | None = None
    # What the solve has left for further solves with this problem's Hessian.
    hessian: Prepared | None = None

    @property
    def unanchored(self) -> "Point":
        """The same with the model itself, for what a linear model cannot answer."""
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, anchor=None))

    @property
    def fitted_problem(self) -> Problem:
        """The problem as the estimator solved it."""
        return dataclasses.replace(self.problem, anchor=None, offset=None)

    @property
    def mean(self) -> PyTree:
        """The mean of the noisy data, as the noise model takes it."""
        problem = self.problem
        return problem.y_layout.unflatten(problem.y) if problem.offset is None else problem.offset

    def solver(self, rtol: float = 0.0) -> LinearMap:
        """b -> H^-1 b on the free set."""
        x, problem, prepared = constant((self.x, self.problem, self.hessian))
        inverse = inverse_hessian(x, problem, self.free, prepared, rtol)
        return free_solver(self.problem.hessian(self.x), inverse, self.free)

    def hide(self, values: Array) -> Array:
        """NaN for the unknowns on a bound, where a linear model says nothing."""
        return jnp.where(self.free, values, jnp.nan)


class _Maps(NamedTuple):
    """H^-1, L, B L and its transpose."""

    solve: LinearMap
    colour: LinearMap
    push: LinearMap
    pull: LinearMap


def _maps(point: Point, rtol: float = 0.0) -> _Maps:
    colour, coupling = point.noise.root(point.mean), point.problem.coupling(point.x)

    def push(z: Array) -> Array:
        return -coupling(colour(z))

    transposed = jax.linear_transpose(push, point.problem.data)
    return _Maps(point.solver(rtol), colour, push, lambda u: transposed(u)[0])


def _unit(index: Array, like: Array) -> Array:
    return (jnp.arange(len(like)) == index).astype(like.dtype)


def variance(point: Point, region: Array) -> Float[Array, ""]:
    """Equation 11: |L' B' H^-1 e|**2."""
    maps = _maps(point)
    all_held = jnp.any(region != 0) & ~jnp.any((region != 0) & point.free)
    return jnp.where(
        all_held, jnp.nan, jnp.sum(maps.pull(maps.solve(region * point.problem.units.x)) ** 2)
    )


def propagated(point: Point, derived: Traced) -> Float[Array, " k"]:
    """The deviation of each entry of `derived(x)`."""
    problem, modes, nothing = point.problem, modes_of(derived), jnp.zeros(0, point.x.dtype)
    derived = guarded(derived, problem.can_hold)
    if problem.held is not None:
        derived = holding(derived, problem.held)

    def values(x: Array) -> Array:
        if modes.working == "both":
            return derived(x * problem.units.x, nothing)
        return with_both_modes(derived, modes, problem.dense, x * problem.units.x, nothing)

    return std_of(point, values)


def std_of(point: Point, values: Callable[[Array], Array]) -> Float[Array, " k"]:
    """The root of equation 11 for each entry of `values(x)`, whose gradient is the region."""
    maps, problem = _maps(point), point.problem

    def deviation(region: Array) -> Array:
        fixed = jnp.equal(*problem.bounds.values())
        # A held unknown's slope has been cut, so anything may depend on it.
        all_held = jnp.any((region != 0) & ~fixed | problem.singular) & ~jnp.any(
            (region != 0) & point.free
        )
        return jnp.where(all_held, jnp.nan, safe.norm(maps.pull(maps.solve(region))))

    if problem.dense:
        return chunked_map(deviation, jax.jacfwd(values)(point.x), problem.chunk)
    value, pull = jax.vjp(values, point.x)
    entries = jnp.arange(len(value))
    return chunked_map(lambda k: deviation(pull(_unit(k, value))[0]), entries, problem.chunk)


def valley(point: Point) -> Callable[[Array], tuple[Array, Array, Array]]:
    """For a unit vector: how x follows a move of that unknown, when the others are refitted.

    It also gives the curvature along that direction, and the variance that the noise gives the
    slope there, over that curvature.
    """
    problem, maps = point.problem, _maps(point)
    hessian = problem.hessian(point.x)
    stiffness = 1 if point.stiffness is None else point.stiffness

    def along(unit: Array) -> tuple[Array, Array, Array]:
        own = maps.solve(unit)
        direction = jnp.where(
            jnp.any(own != 0),
            safe.divide(own, jnp.vdot(unit, own)),
            unit - maps.solve(hessian(unit)),
        )
        if problem.least_squares:  # With J'J, noise of one level gives exactly its variance.
            curvature = jnp.sum(jax.jvp(problem.residual, (point.x,), (direction,))[1] ** 2)
        else:
            curvature = jnp.abs(jnp.vdot(direction, hessian(direction)))
        return (
            direction,
            stiffness * curvature,
            stiffness * jnp.sum(maps.pull(direction) ** 2) / curvature,
        )

    return along


def _for_each_unknown(point: Point, function: LinearMap) -> Array:
    """`function` of every unit vector."""
    if point.problem.dense:
        order = inverse = jnp.arange(len(point.x))
    else:  # Chunks that hold only unknowns on a bound then cost nothing.
        order = jnp.argsort(point.free)
        inverse = jnp.argsort(order)
    each = jax.checkpoint(lambda index: function(_unit(index, point.x)))
    return chunked_map(each, order, point.problem.chunk)[inverse]


def exact_std(point: Point) -> Float[Array, " n"]:
    """The root of equation 11 for every unknown."""
    maps = _maps(point)
    return point.hide(_for_each_unknown(point, lambda e: safe.norm(maps.pull(maps.solve(e)))))


def scaled_covariance(point: Point) -> Float[Array, "n n"]:
    """Equation 10, H^-1 B L L' B' H^-1, in the units of the problem."""
    maps = _maps(point)
    matrix = _for_each_unknown(point, lambda e: maps.solve(maps.push(maps.pull(maps.solve(e)))))
    return jnp.where(point.free[:, None] & point.free[None, :], (matrix + matrix.T) / 2, jnp.nan)


def covariance(point: Point) -> Float[Array, "n n"]:
    """The same in the user's units."""
    units = point.problem.units.x
    return scaled_covariance(point) * units[:, None] * units[None, :]


def impulse_response(point: Point, change: Array) -> Float[Array, " n"]:
    """Equation 9 for a change of y."""
    point = point.unanchored
    problem = point.problem
    push = jax.jvp(lambda y: problem.with_y(y).gradient(point.x), (problem.y,), (change,))[1]
    return -point.solver()(push)


def _over_probes(point: Point, measure: LinearMap, count: int, key: PRNGKeyArray) -> Array:
    """A few maps with the mean and standard error of `measure` over `count` random signs."""
    data, groups = point.problem.data, min(count, _GROUPS)
    turns = -(-count // groups)

    def one(index: Array) -> Array:
        signs = probes.draw(
            jax.random.fold_in(probes.apart(key), index), 1, data.shape, data.dtype
        )[0]
        return measure(jnp.where(index < count, signs, 0))

    def turn(indices: Array) -> Array:
        return chunked_map(one, indices, point.problem.chunk)

    indices = jnp.arange(turns * groups).reshape(turns, groups)
    if turns == 1:
        return turn(indices[0])
    sums = chunked_sum(turn, indices, 1)
    mean = jnp.sum(sums, axis=0, keepdims=True) / count
    sizes = jnp.sum(indices < count, axis=0).astype(data.dtype)
    return mean + (sums - sizes[:, None] * mean) * groups / count


def probed_std(point: Point, key: PRNGKeyArray, count: int, smooth: bool) -> tuple[Array, Array]:
    """The root of the mean of (H^-1 B L z)**2, and its standard error."""
    maps, layout = _maps(point, _PROBE_RTOL), point.problem.x_layout
    squares = _over_probes(point, lambda z: maps.solve(maps.push(z)) ** 2, count, key)

    def mean(samples: Array, free: Array, shape: tuple[int, ...]) -> Array:
        if smooth and len(shape) > 1:
            return jnp.stack(denoised_mean(samples, (9, 3), caution=1.5, window=9, mask=free))
        return jnp.stack(probes.mean_with_error(samples))

    leaves = (jax.tree.leaves(layout.unflatten(vector)) for vector in (squares, point.free))
    pairs = map(mean, *leaves, layout.plain.shapes)
    variance, error = jnp.concatenate([pair.reshape(2, -1) for pair in pairs], axis=1)
    std = safe.sqrt(variance)
    return point.hide(std), point.hide(safe.divide(error, 2 * std))


def _bend(point: Point, maps: _Maps) -> Callable[[Array], Array]:
    """z -> -q / 2, where q is the second derivative of g along the data L z and its response."""

    def gradient(x: Array, data: Array) -> Array:
        return point.problem.with_data(data).gradient(x)

    def bend(z: Array) -> Array:
        at, along = (point.x, point.problem.data), (maps.solve(maps.push(z)), maps.colour(z))
        return -jax.jvp(lambda *at: jax.jvp(gradient, at, along)[1], at, along)[1] / 2

    return bend


def exact_bias(point: Point) -> Float[Array, " n"]:
    """Equation 5, with the second derivative of the estimate from differentiating g = 0 twice."""
    point = point.unanchored
    maps, data = _maps(point), point.problem.data
    bend = _bend(point, maps)
    total = chunked_sum(lambda k: bend(_unit(k, data)), jnp.arange(len(data)), point.problem.chunk)
    return point.hide(maps.solve(total))


def probed_bias(point: Point, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
    """The same with random signs in place of unit vectors, and its standard error."""
    point = point.unanchored
    maps = _maps(point, _PROBE_RTOL)
    bend = _bend(point, maps)
    bias, error = probes.mean_with_error(
        _over_probes(point, lambda z: maps.solve(bend(z)), count, key)
    )
    return point.hide(bias), point.hide(error)
