"""The matrix-free engine with a penalty: conjugate gradients, with probes for the traces.

No one Krylov space serves every strength here, so each strength costs a solve, and the search
walks downhill from a balanced strength instead of scanning.
"""

import dataclasses
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import lapack
from invjax._core.status import Status, first_status
from invjax._numerics import multisearch, safe, search
from invjax._numerics.cg import cg
from invjax._numerics.probes import draw, mean_with_error
from invjax._numerics.trees import constant
from invjax.regularization._engine import Choice
from invjax.regularization._filters import Filter
from invjax.regularization._normal import Normal, NormalTrial, Solver
from invjax.regularization._probing import Probing
from invjax.regularization._system import Scalar, Strengths, System
from invjax.rules._strength import StrengthRule

_SUCCESS = int(Status.SUCCESS)


@jax.custom_jvp
def _with_slope(u: Scalar, slope: Scalar) -> Scalar:
    """A function of u of which only the slope is known. The search needs no more."""
    return jnp.zeros_like(u)


@_with_slope.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    return _with_slope(*primals), primals[1] * tangents[0]


class Conjugate(Normal):
    """`null_basis` has the penalties' null vectors as rows, if they are declared and few."""

    probing: Probing
    null_basis: Float[Array, "dimensions n"] | None

    name = "matrix-free"

    def prepare(self, system: System) -> Self:
        singular = jnp.asarray(False)
        if self.null_basis is not None and len(self.null_basis):
            images = jax.vmap(system.forward)(self.null_basis.astype(system.dtype))
            images = images.reshape(len(images), -1)
            seen = lapack.eigh(images @ images.T)[0]
            singular = seen[0] < 10 * system.eps * jnp.maximum(seen[-1], 1)
        null_dim = self._estimate_null_dim(system) if self.null_dim is None else self.null_dim
        return dataclasses.replace(self, singular=singular, null_dim=null_dim.astype(system.dtype))

    def _estimate_null_dim(self, system: System) -> Scalar:
        """The mean squared length of a probe's projection on the null space."""

        def gram(x: Array) -> Array:
            return sum(system.penalty_terms(x), jnp.zeros_like(x))

        def length(probe: Array) -> Scalar:
            seen = cg(gram, gram(probe), rtol=system.eps**0.6, max_steps=self.probing.max_steps)
            return jnp.sum((probe - seen.x) ** 2)

        probes = draw(self.probing.key, self.probing.probes, (system.unknowns,), system.dtype)
        return jnp.round(jnp.mean(jax.vmap(length)(probes)))

    @property
    def chunk(self) -> int:
        return 1

    def solver(self, strengths: Strengths, rtol: Scalar) -> Solver:
        system, strengths, rtol = constant((self.system, strengths, rtol))
        # The error for a given residual grows as the strength falls.
        rtol *= jnp.sqrt(jnp.clip(strengths.max(), 1e-10, 1))

        def solve(rhs: Array) -> tuple[Array, Array]:
            steps = self.probing.max_steps
            result = cg(lambda x: system.normal(strengths, x), rhs, rtol=rtol, max_steps=steps)
            return result.x, result.code

        return solve

    def trial(self, strengths: Strengths, method: Filter) -> "ConjugateTrial":
        columns = self.probing.draw(self.system)
        rtols = jnp.full(len(columns), self.probing.loose_rtol)
        if self.searching:
            columns = jnp.concatenate([columns, self.system.y[None]])
            # The data's objective is far smaller than the data, so it needs more digits.
            rtols = jnp.append(rtols, self.probing.loose_rtol / 30)

        def solve(item: tuple[Array, Scalar]) -> tuple[Array, Array]:
            y, rtol = item
            return self.solve(strengths, self.solver(strengths, rtol), self.system.adjoint(y))

        solved = self.probing.each(solve, (columns, rtols), self.system)
        return ConjugateTrial(self, strengths, columns, *solved)

    def criteria(self, rule: StrengthRule, method: Filter, points: Array) -> Array:
        """With one penalty, the integral of the slope: the log-determinant is never formed."""
        engine = dataclasses.replace(self, searching=True)
        if self.system.strengths > 1:
            return Normal.criteria(engine, rule, method, points)

        def both(u: Array) -> tuple[Scalar, Scalar, Scalar]:
            def parts(u: Array) -> tuple[Scalar, Scalar]:
                trial = engine.trial(jnp.exp(u), method)
                return rule._merit(trial), trial.log_det / (trial.observations - trial.null_dim)

            (value, _), (_, slope) = jax.jvp(parts, (u,), (jnp.ones_like(u),))
            return value, slope, u[0]

        value, slope, u = jax.lax.map(both, points)
        area = jnp.cumsum(jnp.pad(jnp.diff(u) * (slope[1:] + slope[:-1]) / 2, (1, 0)))
        return value + area if rule._needs_determinant else value

    def choose(self, rule: StrengthRule, method: Filter | None) -> tuple[Self, Choice]:
        assert method is not None
        engine = dataclasses.replace(self, searching=True)
        walk = engine._walk if self.system.strengths == 1 else engine._walk_several
        return self, walk(rule, method)

    def _balance(self, rule: StrengthRule, method: Filter, u: Scalar) -> tuple[Scalar, tuple]:
        """A function with the sign of the rule's slope, and its standard error.

        The slope is a push from the data less a pull from the traces. The log of their ratio is
        nearly straight in u, so secant steps on it take half as many solves.
        """

        def merits(u: Scalar) -> tuple[tuple, tuple]:
            trial = self.trial(jnp.exp(u[None]), method)
            held = _HeldTraces(self, trial.strengths, trial.columns, trial.solutions, trial.codes)
            values = rule._merit(trial), rule._merit(held), trial.by_probe(rule)
            error = self.probing.trace_error(trial.dof, trial.dof_squared, self.system)
            return values, (trial.plateau, trial.code, safe.divide(error, trial.dof))

        _, slopes, (plateau, code, share) = jax.jvp(merits, (u,), (jnp.ones_like(u),), has_aux=True)
        slope, push, error = slopes[0], slopes[1], mean_with_error(slopes[2])[1]
        pull = push - slope
        error = jnp.fmax(error, share * jnp.abs(pull))
        opposed = (push > 0) & (pull > self.system.eps**0.5 * push)
        value = jnp.where(opposed, jnp.log(push / pull), slope)
        value = jnp.where(code == _SUCCESS, jnp.where(plateau, 0, value), jnp.nan)
        return value, (value, jnp.where(opposed, error / pull, error), plateau)

    def _walk(self, rule: StrengthRule, method: Filter) -> Choice:
        one, (low, high) = jnp.ones((), self.system.dtype), self.limits()
        tolerance, slope = 50 * self.probing.loose_rtol, partial(self._balance, rule, method)
        u, curvature, (last, spread, plateau) = search.descend(
            slope, 0 * one, one / 2, (low, high), stride=2.5, tolerance=tolerance, max_steps=40
        )
        side = jnp.where(plateau | (u <= low) | (u >= high), jnp.sign(u), 0).astype(jnp.int32)
        stalled = (side == 0) & ~(jnp.abs(last) <= (0.1 + tolerance) * curvature)
        code = first_status((stalled, Status.LINEAR_SOLVE_FAILED))
        return Choice(
            u[None], method, side[None], code, safe.divide(spread, jnp.abs(curvature))[None]
        )

    def _walk_several(self, rule: StrengthRule, method: Filter) -> Choice:
        start, rtol = jnp.zeros(self.system.strengths, self.system.dtype), self.probing.loose_rtol
        found = multisearch.descend(
            lambda u: self.merit(rule, method, u), start, self.limits(), 10 * rtol, 30
        )
        u, curvature = found.x, found.model.curvature
        slopes = jax.jacfwd(lambda u: self.trial(jnp.exp(u), method).by_probe(rule))(u)
        error = mean_with_error(slopes @ lapack.pinv(curvature))[1]
        # On a plateau the slope falls as fast as it is followed, so Newton's step stays near 1.
        step = -safe.divide(found.model.gradient, jnp.abs(jnp.diagonal(curvature)))
        side = jnp.where(jnp.abs(step) > 0.5, jnp.sign(step), 0).astype(jnp.int32)
        code = first_status((found.code == int(Status.MAX_STEPS), Status.NOT_STATIONARY))
        return Choice(u, method, side, code, error)


@dataclasses.dataclass
class ConjugateTrial(NormalTrial):
    """`solutions` are those of `columns`: the probes, and while searching the data last."""

    columns: Array
    solutions: Array
    codes: Array

    @property
    def solver(self) -> Solver:
        return self.engine.solver(self.strengths, self.engine.probing.rtol)

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        if self.engine.searching:
            return self.solutions[-1], self.codes.max()
        x, code = super()._solved
        return x, jnp.maximum(code, self.codes.max())

    def by_probe(self, rule: StrengthRule) -> Array:
        """The criterion that each probe would give alone."""

        def alone(probe: Array) -> Scalar:
            pair = jnp.stack([probe, jnp.full_like(probe, -1)])
            columns, solutions = self.columns[pair], self.solutions[pair]
            return rule._merit(dataclasses.replace(self, columns=columns, solutions=solutions))

        return jax.vmap(alone)(jnp.arange(len(self.columns) - 1))

    def _least(self, y: Array, x: Array) -> Scalar:
        """y'(I - P) y, as the objective at its minimum x."""
        system = self.engine.system
        if self.engine.searching and len(self.strengths) == 1:
            x = jax.lax.stop_gradient(x)  # At a minimum the first derivative needs no solve.
        return jnp.sum((y - system.forward(x)) ** 2) + self.strengths @ system.roughness(x)

    @property
    def _probes(self) -> slice:
        return slice(-1 if self.engine.searching else None)

    @property
    def objective(self) -> Scalar:
        return self._least(self.engine.system.y, self.solution)

    @cached_property
    def dof(self) -> Scalar:
        left = jax.vmap(self._least)(self.columns[self._probes], self.solutions[self._probes])
        return self.observations - jnp.mean(left)

    @property
    def dof_squared(self) -> Scalar:
        images = jax.vmap(self.engine.system.forward)(self.solutions[self._probes])
        return jnp.sum(images**2) / len(images)

    @property
    def log_det(self) -> Scalar:
        return _with_slope(jnp.log(self.strengths[0]), self.null_dim - self.dof)


class _HeldTraces(ConjugateTrial):
    """The same trial, as if its traces did not depend on the strength."""

    @cached_property
    def dof(self) -> Scalar:
        return constant(super().dof)

    @property
    def dof_squared(self) -> Scalar:
        return constant(super().dof_squared)

    @property
    def log_det(self) -> Scalar:
        return jnp.zeros_like(self.strengths[0])
