"""The matrix-free engine with a penalty: conjugate gradients, with probes for the traces.

No one Krylov space serves every strength here, so each strength costs a solve, and the search
walks downhill from a balanced strength instead of scanning.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import lapack, safe
from invjax._core.derivative_rule import custom_jvp
from invjax._core.status import Status, first_status
from invjax._numerics import search
from invjax._numerics.linear.cg import cg
from invjax._numerics.linear.probes import draw, mean_with_error
from invjax._numerics.trees import constant
from invjax.regularization._correlation import LagTraces, traces_by_probes
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths, System
from invjax.regularization.engines.common._engine import Choice
from invjax.regularization.engines.common._normal import Normal, NormalTrial, Solver
from invjax.regularization.engines.common._probing import Probing
from invjax.regularization.engines.common._shares import shares
from invjax.rules import StrengthRule

_SUCCESS = int(Status.SUCCESS)


@custom_jvp
def _with_slope(u: Strengths, slope: Strengths) -> Scalar:
    """Zero, with the gradient `slope` in u. It stands for a term whose value is never needed."""
    return jnp.zeros_like(u[0])


@_with_slope.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar | None]:
    return _with_slope(*primals), None if tangents[0] is None else primals[1] @ tangents[0]


class _Restart(NamedTuple):
    """Between runs of conjugate gradients.

    `reached` is the residual over the right-hand side. The next run is to lower it by the factor
    `gain`, and by a `margin` beyond.
    """

    x: Array
    residual: Array
    code: Array
    reached: Scalar
    gain: Scalar
    margin: Scalar

    @property
    def unfinished(self) -> Array:
        return (self.code == _SUCCESS) & (self.gain < 0.5)


def estimate_null_dim(
    gram: Callable[[Array], Array], probes: Float[Array, "k ..."], max_steps: int
) -> Scalar:
    """The mean squared length of a probe's projection on the null space of a Gram matrix."""

    def length(probe: Array) -> Scalar:
        # About as far as conjugate gradients get on a singular matrix.
        rtol = float(jnp.finfo(probe.dtype).eps) ** 0.6
        return jnp.sum((probe - cg(gram, gram(probe), rtol=rtol, max_steps=max_steps).x) ** 2)

    return jnp.round(jnp.mean(jax.vmap(length)(probes)))


class Conjugate(Normal):
    """`null_basis` has the penalties' null vectors as rows, if they are declared and few."""

    probing: Probing
    null_basis: Float[Array, "dimensions n"] | None

    name = "matrix-free"
    offers = Normal.offers | {"sampling", "start"}

    def prepare(self, system: System) -> Self:
        singular = jnp.asarray(False)
        if self.null_basis is not None and len(self.null_basis):
            basis = self.null_basis.astype(system.dtype)
            if (factors := system.units.unknowns) is not None:
                basis = lapack.qr((basis / factors[None]).T)[0].T
            images = jax.vmap(system.forward)(basis)
            images = images.reshape(len(images), -1)
            seen = lapack.eigh(images @ images.T)[0]
            singular = seen[0] < 10 * system.eps * jnp.maximum(seen[-1], 1)
        null_dim = self._estimate_null_dim(system) if self.null_dim is None else self.null_dim
        return dataclasses.replace(self, singular=singular, null_dim=null_dim.astype(system.dtype))

    def _estimate_null_dim(self, system: System) -> Scalar:
        def gram(x: Array) -> Array:
            return sum(system.penalty_terms(x), jnp.zeros_like(x))

        probes = draw(self.probing.key, self.probing.probes, (system.unknowns,), system.dtype)
        return estimate_null_dim(gram, probes, self.probing.max_steps)

    @property
    def chunk(self) -> int:
        return 1

    def solver(self, strengths: Strengths, rtol: Scalar, y: Array | None = None) -> Solver:
        """Conjugate gradients to a relative residual of `rtol`.

        Given the data `y` of the solve, it goes on until that is also small beside their misfit.
        Otherwise precise data, or a large trend, would leave an error far above the noise.
        """
        system, strengths, rtol, y = constant((self.system, strengths, rtol, y))
        # The error for a given residual grows as the strength falls.
        margin = jnp.sqrt(jnp.clip(strengths.max(), 1e-10, 1))

        def run(state: _Restart) -> _Restart:
            result = cg(
                partial(system.normal, strengths),
                state.residual,
                rtol=state.gain * state.margin,
                max_steps=self.probing.max_steps,
            )
            x, reached = state.x + result.x, state.reached * state.gain
            wanted = reached
            if y is not None:
                objective = jnp.sum((y - system.forward(x)) ** 2) + strengths @ system.roughness(x)
                wanted = jnp.maximum(0.01 * jnp.sqrt(objective / jnp.sum(y**2)), system.eps)
            return _Restart(
                x=x,
                residual=result.residual,
                code=result.code,
                reached=reached,
                gain=wanted / reached,
                margin=jnp.ones_like(margin),
            )

        def solve(rhs: Array) -> tuple[Array, Array]:
            x, residual, reached = jnp.zeros_like(rhs), rhs, jnp.ones_like(rtol)
            if system.start is not None:
                # The best multiple of the guess can only help, whatever the right-hand side.
                image = system.normal(strengths, system.start)
                multiple = safe.divide(system.start @ rhs, system.start @ image)
                x, residual = multiple * system.start, rhs - multiple * image
                reached = jnp.maximum(safe.divide(safe.norm(residual), safe.norm(rhs)), 4 * rtol)
            start = _Restart(
                x=x,
                residual=residual,
                code=jnp.int32(_SUCCESS),
                reached=reached,
                gain=rtol / reached,
                margin=margin,
            )
            last = jax.lax.while_loop(lambda state: state.unfinished, run, start)
            x, code = last.x, last.code
            # B is positive definite, so only rounding or a wrong adjoint makes it seem otherwise.
            return x, first_status(
                (code == int(Status.SINGULAR_HESSIAN), Status.OUT_OF_DIGITS),
                (code == int(Status.INDEFINITE_HESSIAN), Status.BREAKDOWN),
                (code == int(Status.LINEAR_SOLVE_FAILED), Status.MAX_STEPS),
                otherwise=code,
            )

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
            return self.solve(strengths, self.solver(strengths, rtol, y), self.system.adjoint(y))

        solved = self.probing.each(solve, (columns, rtols), self.system)
        return ConjugateTrial(self, strengths, columns, *solved)

    def criteria(self, rule: StrengthRule, method: Filter, points: Array) -> Array:
        """The log-determinant is never formed: its slope is integrated from point to point."""
        engine = dataclasses.replace(self, searching=True, slopes_only=True)

        def both(u: Array) -> tuple[Scalar, Strengths]:
            trial = engine.trial(jnp.exp(u), method)
            return rule._merit(trial), -trial.penalized_dof / (trial.observations - trial.null_dim)

        value, slope = jax.lax.map(both, points)
        steps = jnp.sum(jnp.diff(points, axis=0) * (slope[1:] + slope[:-1]) / 2, axis=1)
        return value + jnp.cumsum(jnp.pad(steps, (1, 0))) if "log_det" in rule.needs else value

    def choose(self, rule: StrengthRule, method: Filter | None) -> tuple[Self, Choice]:
        assert method is not None
        slope = partial(
            dataclasses.replace(self, searching=True, slopes_only=True)._split_slope, rule, method
        )
        start = jnp.zeros(self.system.strengths, self.system.dtype)
        found = search.walk(slope, start, self.limits(), 50 * self.probing.loose_rtol)
        return self, Choice(found, method)

    def _split_slope(self, rule: StrengthRule, method: Filter, u: Strengths) -> search.Slope:
        """The criterion's gradient in the log strengths u, as two terms.

        The `rise` is the gradient with the traces and the determinant held fixed. The `fall` is
        what their change takes off it, and is the only term that the probes make uncertain.
        """

        def merits(u: Strengths) -> tuple[tuple, tuple]:
            trial = self.trial(jnp.exp(u), method)
            held = _HeldTraces(self, trial.strengths, trial.columns, trial.solutions, trial.codes)
            values = rule._merit(trial), rule._merit(held), trial.by_probe(rule)
            error = self.probing.trace_error(trial.dof, trial.dof_squared, self.system)
            return values, (trial.plateau, trial.code, safe.divide(error, trial.dof))

        (slope, rise, by_probe), (idle, code, share) = jax.jacfwd(merits, has_aux=True)(u)
        fall, rise = rise - slope, jnp.where(code == _SUCCESS, rise, jnp.nan)
        error = jnp.fmax(mean_with_error(by_probe)[1], share * jnp.abs(fall))
        if len(u) > 1:
            # A penalty that governs a tenth of a degree of freedom no longer shapes the fit.
            idle |= jnp.maximum(rise, fall) * self.system.observations < 0.1
        return search.Slope(rise, fall, error, idle)


@dataclasses.dataclass
class ConjugateTrial(NormalTrial):
    """`solutions` are those of `columns`: the probes, and while searching the data last."""

    columns: Array
    solutions: Array
    codes: Array

    @property
    def solver(self) -> Solver:
        return self.engine.solver(self.strengths, self.engine.probing.rtol, self.engine.system.y)

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        if self.engine.searching:
            return self.solutions[-1], self.codes.max()
        x, code = super()._solved
        return x, jnp.maximum(code, self.codes.max())

    def lag_traces(self) -> LagTraces:
        system, solutions = constant((self.engine.system, self.solutions))
        return traces_by_probes(system, self.columns, jax.vmap(system.forward)(solutions))

    def by_probe(self, rule: StrengthRule) -> Array:
        """The criterion that each probe would give alone."""

        def alone(probe: Array) -> Scalar:
            pair = jnp.stack([probe, jnp.full_like(probe, -1)])
            columns, solutions = self.columns[pair], self.solutions[pair]
            trial = dataclasses.replace(self, columns=columns, solutions=solutions)
            if len(self.strengths) > 1:
                trial._shares = self._shares[probe][None]
            return rule._merit(trial)

        return jax.vmap(alone)(jnp.arange(len(self.columns) - 1))

    @property
    def _probes(self) -> slice:
        return slice(-1 if self.engine.searching else None)

    @cached_property
    def dof(self) -> Scalar:
        left = jax.vmap(self._least)(self.columns[self._probes], self.solutions[self._probes])
        return self.observations - jnp.mean(left)

    @property
    def dof_squared(self) -> Scalar:
        images = jax.vmap(self.engine.system.forward)(self.solutions[self._probes])
        return jnp.sum(images**2) / len(images)

    @cached_property
    def _shares(self) -> Float[Array, "probes penalties"]:
        variance = self.objective / (self.observations - self.null_dim)
        fit = self.strengths, self.solution, variance, self.solutions[0]
        return shares(self.engine, *(constant(fit) if self.engine.searching else fit))

    @property
    def penalized_dof(self) -> Strengths:
        """The degrees of freedom that each penalty governs: minus the gradient of `log_det`."""
        total = self.dof - self.null_dim
        if len(self.strengths) == 1:
            return total[None]
        parts = jnp.sum(self._shares, axis=0)
        return total * safe.divide(parts, jnp.sum(parts))

    @property
    def log_det(self) -> Scalar:
        return _with_slope(jnp.log(self.strengths), -self.penalized_dof)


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
