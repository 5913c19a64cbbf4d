"""Tikhonov's fit from the normal equations, for every engine that has no spectrum."""

import abc
import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from invjax._core import safe
from invjax._core.status import Status, first_status
from invjax._numerics.linear.probes import draw, irregular
from invjax._numerics.trees import constant
from invjax.operators import Identity
from invjax.regularization._correlation import LagTraces, traces_by_probes
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.engines.common._engine import Band, Engine, EngineTrial, Sampler
from invjax.rules import StrengthRule

# From a right-hand side: the solution, and the status of the solve.
Solver = Callable[[Array], tuple[Array, Array]]

# The greatest relative error of a factor, and so of the dof and the variances, that is accepted.
_FACTOR_ERROR = 0.01


class Normal(Engine):
    """An engine that solves B x = A'y, with B = A'A + K and K the sum of the t_i J_i'J_i."""

    offers = frozenset({"dof", "dof_squared", "log_det", "residual", "penalty", "column scaling"})

    def solve(self, strengths: Strengths, solver: Solver, rhs: Array) -> tuple[Array, Array]:
        """B^-1 rhs and a status, with derivatives by the implicit function theorem.

        A derivative takes a solve of its own, which has no way to return a status. So a derivative
        whose iteration does not converge is NaN. A factor needs no such guard: it is the same for
        every solve, and the fit's status has judged it.
        """

        def with_code(_: Any, v: Array) -> Array:
            x, code = solver(v[:-1])
            usable = (code == int(Status.SUCCESS)) | (v[-1] == 1) | isinstance(self, Factored)
            return jnp.append(jnp.where(usable, x, jnp.nan), code.astype(x.dtype))

        # The status rides as a spare unknown: `has_aux` would batch it under any vmap or jacfwd.
        # The spare entry of the right-hand side is 1, and so it is 0 in the solve for a derivative.
        v = jax.lax.custom_linear_solve(
            lambda v: jnp.append(self.system.normal(strengths, v[:-1]), v[-1]),
            jnp.pad(rhs, (0, 1), constant_values=1),
            with_code,
            symmetric=True,
        )
        return v[:-1], v[-1].astype(jnp.int32)

    def limits(self) -> tuple[Scalar, Scalar]:
        """Beyond these log strengths one term of B is lost in the rounding of the other."""
        eps = self.system.eps
        # The weaker term keeps a quarter of its digits at the low end, and two at the high end.
        # Newton's method for several strengths needs more: two fifths.
        low, high = eps**0.75, eps**-0.6 if self.system.strengths > 1 else 0.01 / eps
        return jnp.asarray(math.log(low), self.system.dtype), jnp.asarray(
            math.log(high), self.system.dtype
        )

    def grid(self, rule: StrengthRule | None, method: Filter) -> Array:
        return jnp.linspace(*self.limits(), 96 if self.system.unknowns <= 256 else 16)

    def sampler(self, strengths: Strengths, method: Filter, band: Band) -> Sampler:
        """B^-1 (A'u + sum_i sqrt(t_i) J_i'v_i), whose covariance is B^-1; or its first term."""
        system, solver = self.system, self.trial(strengths, method).solver
        terms = [(jnp.ones_like(strengths[0]), system.A)]
        if band.kind == "posterior":
            terms += zip(
                safe.sqrt(strengths), system.penalties or [Identity(system.A.in_shape)], strict=True
            )

        def sample(key: PRNGKeyArray) -> Array:
            rhs = jnp.zeros(system.unknowns, system.dtype)
            for (factor, part), own in zip(terms, jax.random.split(key, len(terms)), strict=True):
                white = draw(own, 1, part.out_shape, system.dtype)[0]
                rhs += factor * part.apply_transpose(white).ravel()
            x, code = self.solve(strengths, solver, rhs)
            return jnp.where(code == int(Status.SUCCESS), x, jnp.nan)

        return sample


@dataclasses.dataclass
class NormalTrial(EngineTrial, abc.ABC):
    """The fit at one strength, from solves. `rules._strength.Trial` has the terms."""

    engine: Any
    strengths: Strengths

    stepwise = False

    @property
    @abc.abstractmethod
    def solver(self) -> Solver: ...

    @property
    @abc.abstractmethod
    def dof(self) -> Scalar: ...

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        system = self.engine.system
        return self.engine.solve(self.strengths, self.solver, system.adjoint(system.y))

    @property
    def solution(self) -> Array:
        return self._solved[0]

    @property
    def code(self) -> Array:
        return self._solved[1]

    def status(self, side: Array | None) -> Array:
        if side is None:
            return self.code
        # The rounding of x counts as roughness, and a rule would take it for degrees of freedom.
        rounding = self.strengths.max() * self.engine.system.eps**2 * jnp.sum(self.solution**2)
        misled = rounding * self.observations > jnp.maximum(self.dof, 1) * self.objective
        return first_status((misled & (side == 0).all(), Status.OUT_OF_DIGITS), otherwise=self.code)

    @cached_property
    def residual(self) -> Array:
        return self.engine.system.y - self.engine.system.forward(self.solution)

    @property
    def misfit(self) -> Scalar:
        return jnp.sum(self.residual**2)

    @property
    def roughness(self) -> Scalar:
        return jnp.sum(self.engine.system.roughness(self.solution))

    @property
    def objective(self) -> Scalar:
        # A sum of squares: y'y - y'A x would cancel when the noise is small.
        return self._least(self.engine.system.y, self.solution)

    def _least(self, y: Array, x: Array) -> Scalar:
        """y'(I - P) y, as the objective at its minimum x."""
        system = self.engine.system
        if self.engine.slopes_only:
            x = jax.lax.stop_gradient(x)  # At a minimum the first derivative needs no solve.
        return jnp.sum((y - system.forward(x)) ** 2) + self.strengths @ system.roughness(x)

    @property
    def residual_dof(self) -> Scalar:
        return self.observations - self.dof

    @property
    def plateau(self) -> Bool[Array, ""]:
        """Whether the fit has all but stopped changing, so that rounding makes false minima."""
        system, misfit, objective = self.engine.system, self.misfit, self.objective
        # At the ends of the range a criterion keeps about a third of its digits.
        level = system.eps**0.3 * objective
        interpolates = (self.observations <= system.unknowns) & (misfit < level)
        flattened = (self.strengths.min() > 1) & ((objective - misfit) * self.observations < level)
        return interpolates | flattened


class Factored(Normal):
    """An engine with a Cholesky factor. Its traces are derivatives of the log-determinant."""

    offers = Normal.offers | {"exact traces", "refit", "range"}

    @abc.abstractmethod
    def factor(self, weight: Scalar, strengths: Strengths) -> tuple[Array, Scalar]:
        """The factor of `weight` A'A + K, and the log of that matrix's determinant."""

    @abc.abstractmethod
    def substitute(self, factor: Array, rhs: Array) -> Array:
        """Solve with a factor."""

    @abc.abstractmethod
    def penalty_log_det(self, strengths: Strengths) -> Scalar:
        """The log of the product of K's non-zero eigenvalues, up to a constant."""

    def trial(self, strengths: Strengths, method: Filter) -> "FactoredTrial":
        return FactoredTrial(self, strengths)

    def merit(self, rule: StrengthRule, method: Filter, log_strengths: Strengths) -> Scalar:
        trial = FactoredTrial(self, jnp.exp(log_strengths), final=False)
        lost = trial.plateau | (trial.code != int(Status.SUCCESS))
        return jnp.where(lost, jnp.nan, rule._merit(trial))

    def shares_null_vector(self) -> Bool[Array, ""]:
        """Whether inverse iteration finds a vector that neither A nor a penalty sees."""
        system = self.system
        ones = jnp.ones(system.strengths, system.dtype)
        v = self.substitute(self.factor(ones[0], ones)[0], irregular(system.unknowns, system.dtype))
        v /= safe.norm(v)
        return ~(jnp.sum(system.forward(v) ** 2) + jnp.sum(system.roughness(v)) > system.eps)


@dataclasses.dataclass
class FactoredTrial(NormalTrial):
    """Each quantity is exact. A `final` trial always refines its solution at least once."""

    final: bool = True

    @cached_property
    def _factored(self) -> tuple[Array, Scalar]:
        return self.engine.factor(jnp.ones_like(self.strengths[0]), self.strengths)

    @property
    def solver(self) -> Solver:
        """Substitution, refined: at a great strength B has lost digits that A and J still hold."""
        engine, factor, strengths = constant((self.engine, self._factored[0], self.strengths))
        eps = engine.system.eps
        if engine.searching:  # Only for several strengths, whose range keeps enough digits.
            return lambda rhs: (engine.substitute(factor, rhs), first_status())

        def solve(rhs: Array) -> tuple[Array, Array]:
            def improve(state: tuple) -> tuple:
                count, x, residual, _ = state
                step = engine.substitute(factor, residual)
                x += step
                change = safe.divide(safe.norm(step), safe.norm(x))
                return count + 1, x, rhs - engine.system.normal(strengths, x), change

            def rough(state: tuple) -> Array:
                # The first step is x itself, and its error is about eps times the condition.
                condition = jnp.maximum(strengths.max(), 1 / strengths.min())
                condition = 1 / eps if self.final else condition
                error = jnp.where(state[0] == 1, 100 * eps * condition, state[3] ** 2)
                enough = eps**0.7  # The residual's own rounding allows little better.
                return (state[0] < 8) & (error > enough)

            start = 0, jnp.zeros_like(rhs), rhs, jnp.ones((), rhs.dtype)
            count, x, _, change = jax.lax.while_loop(rough, improve, start)
            failed = ~jnp.isfinite(change) | (count == 8) & (change > 1e-3)
            return x, first_status((failed, Status.OUT_OF_DIGITS))

        return solve

    @cached_property
    def _probed(self) -> tuple[Array, Array]:
        """White probes and then y, and the solution for each from the factor alone."""
        engine, factor = constant((self.engine, self._factored[0]))
        system, y = engine.system, engine.system.y
        count = min(max(2**14 // y.size, 1), 32)  # The more data, the fewer probes are needed.
        probes = jnp.sign(irregular(count * y.size, y.dtype)).reshape(count, *y.shape)
        if system.observed is not None:
            probes = jnp.where(system.observed[None], probes, 0)
        columns = jnp.concatenate([probes, y[None]])
        return columns, jax.vmap(lambda z: engine.substitute(factor, system.adjoint(z)))(columns)

    def lag_traces(self) -> LagTraces:
        system, (columns, solutions) = constant(self.engine.system), self._probed
        return traces_by_probes(system, columns[:-1], jax.vmap(system.forward)(solutions[:-1]))

    def status(self, side: Array | None) -> Array:
        """Refinement mends x, but the traces and the determinant keep the factor's own error."""
        x, penalized = self.solution, self.dof - self.null_dim
        error, size = jnp.sum(jnp.stack([self._probed[1][-1] - x, x]) ** 2, axis=1)
        sound = error <= _FACTOR_ERROR**2 * size
        # The null space is always fitted in full, so beyond rounding this cannot be negative.
        rounding = (
            self.engine.system.eps**0.2
        )  # Near the limit, a trace keeps a fifth of its digits.
        sound &= penalized > -rounding
        if side is not None and len(side) == 1:
            # The range has ended although a greater strength would still change the fit.
            sound &= (side[0] <= 0) | (penalized < 0.5)
        return first_status((~sound, Status.OUT_OF_DIGITS), otherwise=super().status(side))

    @property
    def strength(self) -> Scalar:
        return self.strengths[0]

    @property
    def log_variance_ratio(self) -> Scalar:
        units = self.engine.system.units
        return jnp.log(self.strength) + 2 * jnp.log(units.A / units.penalties[0])

    def _dof(self, weight: Scalar) -> Scalar:
        """tr (weight A'A + K)^-1 A'A."""
        one = jnp.ones_like(weight)
        return jax.jvp(lambda w: self.engine.factor(w, self.strengths)[1], (weight,), (one,))[1]

    @cached_property
    def dof(self) -> Scalar:
        return self._dof(jnp.ones_like(self.strengths[0]))

    @property
    def dof_squared(self) -> Scalar:
        one = jnp.ones_like(self.strengths[0])
        return -jax.jvp(self._dof, (one,), (one,))[1]

    @property
    def log_det(self) -> Scalar:
        if len(self.strengths) > 1:
            return self._factored[1] - self.engine.penalty_log_det(self.strengths)
        rank = self.engine.system.unknowns - self.null_dim
        return self._factored[1] - rank * jnp.log(self.strengths[0])
