"""Iterated Tikhonov by one sparse factor (Neumaier 1998, eq. 19).

With B = A'A + K, each step adds B^-1 A'(y - A x) to x. If R = I - A B^-1 A' maps the data to
Tikhonov's residual, then R^l maps them to the residual after l steps. The factor gives tr R exactly
but not tr R^l, so probes estimate the ratio of the two.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from invjax._core import safe
from invjax._core.status import Status, first_status
from invjax._numerics.linear.probes import draw
from invjax._numerics.trees import constant
from invjax.operators import Identity
from invjax.regularization._correlation import LagTraces, traces_by_probes
from invjax.regularization._filters import Filter, IteratedTikhonov
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.engines._sparse import Banded
from invjax.regularization.engines.common._engine import Band, Sampler
from invjax.regularization.engines.common._normal import FactoredTrial, NormalTrial, Solver
from invjax.rules import StrengthRule


class IteratedBanded(Banded):
    """The sparse engine for `IteratedTikhonov`. `key` and `probes` serve its traces."""

    key: PRNGKeyArray = eqx.field(kw_only=True)
    probes: int = eqx.field(static=True, kw_only=True)

    offers = (Banded.offers | {"repeated solves"}) - {"exact traces", "factor"}

    def trial(self, strengths: Strengths, method: Any) -> Any:
        return IteratedTrial(self, strengths, method, FactoredTrial(self, strengths))

    def merit(self, rule: StrengthRule, method: Filter, log_strengths: Strengths) -> Scalar:
        trial = self.trial(jnp.exp(log_strengths), method)
        lost = trial.plateau | (trial.code != int(Status.SUCCESS))
        return jnp.where(lost, jnp.nan, rule._merit(trial))

    def stepper(self, strengths: Strengths, method: Any) -> Callable[[Array, Scalar], Array]:
        trial = self.trial(strengths, method)
        solver = trial.solver
        return lambda x, _: trial.step(solver, self.system.y, x)[0]

    def variance(self, strengths: Strengths, method: Filter, band: Band) -> None:
        return None

    def sampler(self, strengths: Strengths, method: Any, band: Band) -> Sampler:
        """Write x = C A'y, where C is the sum of (B^-1 K)^j B^-1 over j < l.

        The frequentist sample is the fit to white noise. The posterior covariance is C itself. With
        M = (B^-1 K)^i B^-1, its terms 2i and 2i + 1 add up to M (B + K) M', so a sample is the sum
        of M b over i, where each b has the covariance B + K, or B for a last term with no partner.
        """
        system, trial = self.system, self.trial(strengths, method)
        solver, J = trial.solver, (*system.penalties, Identity(system.A.in_shape))[0]

        def white(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
            return draw(key, 1, shape, system.dtype)[0]

        def sample(key: PRNGKeyArray) -> Array:
            def add_pair(x: Array, i: Array) -> tuple[Array, Array]:
                first, second = jax.random.split(jax.random.fold_in(key, i))
                terms = jnp.where((i == 0) & (method.steps % 2 == 1), 1, 2).astype(x.dtype)
                rough = J.apply_transpose(white(second, J.out_shape)).ravel()
                b = system.adjoint(white(first, system.y.shape))
                b += safe.sqrt(terms * strengths[0]) * rough
                return self.solve(strengths, solver, b + strengths[0] * system.penalty_terms(x)[0])

            if band.kind == "posterior":
                x, code = trial.repeat(add_pair, method.steps / 2)
            else:
                x, code = trial.fit(solver, white(key, system.y.shape))
            return jnp.where(code == int(Status.SUCCESS), system.lifted(x), jnp.nan)

        return sample


@dataclasses.dataclass
class IteratedTrial(NormalTrial):
    """The fit after `method.steps` steps. `first` is Tikhonov's fit, which holds the factor."""

    method: IteratedTikhonov
    first: FactoredTrial

    @property
    def solver(self) -> Solver:
        return self.first.solver

    def step(self, solver: Solver, y: Array, x: Array) -> tuple[Array, Array]:
        system = self.engine.system
        rhs = system.adjoint(y - system.forward(x))
        change, code = self.engine.solve(self.strengths, solver, rhs)
        return x + change, code

    def repeat(self, step: Callable, count: Scalar) -> tuple[Array, Array]:
        """Apply `step(x, index)` from x = 0, `count` times rounded up; and give the first failure.

        The count may be traced, and reverse mode needs a loop of known length. So the loop runs to
        the method's bound, and skips the steps that are not wanted.
        """

        def take(x: Array, code: Array, index: Array) -> tuple[Array, Array]:
            x, new = step(x, index)
            return x, jnp.where(code == int(Status.SUCCESS), new, code)

        def visit(state: tuple, index: Array) -> tuple[tuple, None]:
            wanted = index.astype(count.dtype) < count
            return jax.lax.cond(wanted, take, lambda x, code, _: (x, code), *state, index), None

        system, bound = self.engine.system, self.method._step_bound
        code = first_status((self.method.steps > bound, Status.INVALID_INPUT)).astype(jnp.int32)
        start = jnp.zeros(system.unknowns, system.dtype), code
        indices = jnp.arange(bound, dtype=jnp.int32)
        return jax.lax.scan(jax.checkpoint(visit, prevent_cse=False), start, indices)[0]

    def fit(self, solver: Solver, y: Array) -> tuple[Array, Array]:
        """The last iterate for any data, and a status."""
        return self.repeat(lambda x, _: self.step(solver, y, x), self.method.steps)

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        return self.fit(self.solver, self.engine.system.y)

    @cached_property
    def _probed(self) -> tuple[Float[Array, "probes ..."], ...]:
        """Probes z, and the residuals R z and R^l z.

        Each probe has random signs at every k-th datum, for k probes, and is zero elsewhere. The
        entries of R fade away from its diagonal, so these scatter less than full probes would.
        """
        engine, system = self.engine, self.engine.system
        count, size = engine.probes, system.y.size
        own = jnp.arange(size)[None, :] % count == jnp.arange(count)[:, None]
        z = jnp.where(own, count**0.5 * draw(engine.key, 1, (size,), system.dtype), 0)
        z = z.reshape(count, *system.y.shape)
        if system.observed is not None:
            z = jnp.where(system.observed[None], z, 0)
        fixed, factor = constant((engine, self.first._factored[0]))

        def unrefined(rhs: Array) -> tuple[Array, Array]:
            return fixed.substitute(factor, rhs), first_status()

        def residuals(z: Array) -> tuple[Array, ...]:
            once = self.step(unrefined, z, jnp.zeros(system.unknowns, z.dtype))[0]
            return tuple(z - system.forward(x) for x in (once, self.fit(unrefined, z)[0]))

        return z, *jax.vmap(residuals)(z)

    @cached_property
    def residual_dof(self) -> Scalar:
        z, once, last = self._probed
        ratio = safe.divide(jnp.sum(z * last), jnp.sum(z * once))
        return self.first.residual_dof * jnp.clip(ratio, 0, 1)

    @cached_property
    def dof(self) -> Scalar:
        # Subtracting `residual_dof` from the number of data would cancel when they are many.
        z, once, last = self._probed
        gained = safe.divide(jnp.sum(z * (once - last)), jnp.sum(z * once))
        return self.first.dof + self.first.residual_dof * jnp.clip(gained, 0, 1)

    @property
    def dof_squared(self) -> Scalar:
        z, _, last = self._probed
        return self.dof * safe.divide(jnp.sum((z - last) ** 2), jnp.sum(z * (z - last)))

    @property
    def objective(self) -> Scalar:
        return jnp.sum(self.engine.system.y * self.residual)

    @property
    def log_det(self) -> Scalar:
        """This raises, as the filter does in every engine: it has no likelihood."""
        return self.method._log_left(self.strengths, self.strengths)

    @property
    def plateau(self) -> Bool[Array, ""]:
        """Repeated steps fit the data to rounding at strengths where one step does not."""
        system = self.engine.system
        exact = self.misfit < system.eps**1.4 * jnp.sum(system.y**2)
        spent = self.residual_dof < system.eps**0.5 * self.observations
        return (self.first.plateau & (self.strengths[0] > 1)) | exact | spent

    def status(self, side: Array | None) -> Array:
        failed = self.code != int(Status.SUCCESS)
        return first_status((failed, self.code), otherwise=self.first.status(side))

    def lag_traces(self) -> LagTraces:
        system, (z, _, last) = constant((self.engine.system, self._probed))
        return traces_by_probes(system, z, z - last)
