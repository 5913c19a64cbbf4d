"""What an engine must provide, and the search that engines share."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from invjax._core.batching import chunked_map
from invjax._core.status import Status, first_status
from invjax._numerics.search import multisearch
from invjax._numerics.search import scalar as search
from invjax.operators import Diagonal
from invjax.regularization import _unseen
from invjax.regularization._correlation import LagTraces
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths, System
from invjax.rules import StrengthRule, Trial

Kind = Literal["posterior", "frequentist"]
Sampler = Callable[[PRNGKeyArray], Array]


class Band(NamedTuple):
    """Which variance is wanted. `floor` is the share of `Filter._posterior`."""

    kind: Kind
    floor: Scalar


class Solved(Trial, Protocol):
    """A trial, with what only the verb reads."""

    @property
    def solution(self) -> Float[Array, " n"]:
        """x, flat and in the scaled problem's units."""

    def status(self, side: Int[Array, " penalties"] | None) -> Int[Array, ""]:
        """Whether it can be the answer. `side` is the search's, or None for a given strength."""

    def lag_traces(self) -> LagTraces:
        """What the test for correlated noise needs."""


class EngineTrial:
    """What every trial reads from its engine."""

    engine: Any

    @property
    def unit(self) -> Scalar:
        return self.engine.system.units.y

    @property
    def observations(self) -> Scalar:
        return self.engine.system.observations

    @property
    def null_dim(self) -> Scalar:
        return self.engine.null_dim


class Choice(NamedTuple):
    """What a search found. `side` is -1 or 1 for a strength at an end of its range."""

    log_strengths: Strengths
    method: Filter
    side: Int[Array, " penalties"]
    code: Int[ArrayLike, ""] = int(Status.SUCCESS)
    log_error: Strengths | None = None


class Engine(eqx.Module):
    """A way to solve one system at many strengths.

    What `prepare` computes carries no derivative. `attach` joins it to a system that may carry
    some, up to order `depth` in the operators.
    """

    system: System = eqx.field(default=None, kw_only=True)
    depth: int = eqx.field(static=True, default=0, kw_only=True)
    # While searching, an engine may solve less precisely.
    searching: bool = eqx.field(static=True, default=False, kw_only=True)
    null_dim: Scalar = eqx.field(default=None, kw_only=True)
    # Whether A and the penalties share a null vector.
    singular: Bool[ArrayLike, ""] = eqx.field(default=False, kw_only=True)

    name: ClassVar[str]
    takes_scaled_columns: ClassVar[bool] = True

    @abc.abstractmethod
    def prepare(self, system: System) -> Self:
        """Do the work that depends on neither y nor the strength."""

    def attach(self, system: System, depth: int = 0) -> Self:
        return dataclasses.replace(self, system=system, depth=depth)

    def detach(self) -> Self:
        """Only what `attach` cannot compute again."""
        return dataclasses.replace(self, system=None, depth=0)  # type: ignore[arg-type]

    def with_more_digits(self, system: System) -> "Engine | None":
        """A slower engine for when this one runs out of digits, if there is one. Not compiled."""
        return None

    def settle(self, strengths: Strengths, method: Filter) -> Self:
        """Do what has to wait until the strengths are known."""
        return self

    @abc.abstractmethod
    def trial(self, strengths: Strengths, method: Filter) -> Solved:
        """The fit at these strengths."""

    @abc.abstractmethod
    def grid(self, rule: StrengthRule | None, method: Filter) -> Float[Array, " points"]:
        """The logs of the strengths to scan. It spans the range of the search."""

    def unseen(self) -> Bool[Array, " n"]:
        """The unknowns that nothing but the penalty's pull towards 0 determines."""
        if self.system.lift is not None and not isinstance(self.system.lift, Diagonal):
            return jnp.zeros(self.system.unknowns, bool)  # A prior covariance speaks for them all.
        return _unseen.unseen(self.system)

    def variance(self, strengths: Strengths, method: Filter, band: Band) -> Array | None:
        """The variance of each unknown for unit noise, if it can be had exactly."""
        return None

    def sampler(self, strengths: Strengths, method: Filter, band: Band) -> Sampler:
        """From a key, a random vector whose squares have that variance as their mean."""
        raise NotImplementedError

    @property
    def chunk(self) -> int:
        """How many trials to hold at once."""
        return max(1, min(256, 2**19 // (self.system.y.size + self.system.unknowns)))

    @property
    def polish_steps(self) -> int:
        """The most secant steps on the slope, which give the optimum its last digits."""
        return 4

    def merit(self, rule: StrengthRule, method: Filter, log_strengths: Strengths) -> Scalar:
        return rule._merit(self.trial(jnp.exp(log_strengths), method))

    def slope(self, rule: StrengthRule, method: Filter, log_strengths: Strengths) -> Strengths:
        return jax.jacfwd(lambda u: self.merit(rule, method, u))(log_strengths)

    def each(self, function: Callable[[Any], Any], items: Any) -> Any:
        """`function` at each item, in bounded memory."""
        if self.chunk == 1:
            return jax.lax.map(function, items)
        return chunked_map(function, items, self.chunk)

    def criteria(self, rule: StrengthRule, method: Filter, points: Array) -> Array:
        """The rule's criterion at each row of log strengths."""
        return self.each(lambda u: self.merit(rule, method, u), points)

    def choose(self, rule: StrengthRule, method: Filter | None) -> tuple[Self, Choice]:
        """The global minimum of the rule's criterion. With no method, the order is chosen too."""
        assert method is not None
        if self.system.strengths > 1:
            return self, self.choose_several(rule, method)
        return self, self.polish(rule, method, self.locate(rule, method))

    def scan(self, rule: StrengthRule, method: Filter, grid: Array) -> Array:
        return self.criteria(rule, method, grid[:, None])

    def locate(self, rule: StrengthRule, method: Filter) -> search.Minimum:
        grid = self.grid(rule, method)
        values = self.scan(rule, method, grid)
        if method._stepwise:
            best, side = search.best_on_grid(values)
            return search.Minimum(grid[best], values[best], jnp.zeros_like(grid[0]), side)
        return search.refine(lambda u: self.merit(rule, method, u[None]), grid, values)

    def polish(self, rule: StrengthRule, method: Filter, found: search.Minimum) -> Choice:
        u, reach = found.x, jnp.where(found.side == 0, 20 * self.system.eps**0.25, 0)
        if self.polish_steps and not method._stepwise:
            u = search.descend(
                lambda u: (self.slope(rule, method, u[None])[0], None),
                u,
                found.curvature,
                (u - reach, u + reach),
                stride=4 * self.system.eps**0.25,
                tolerance=self.system.eps**0.6,
                max_steps=self.polish_steps,
            ).x
        code = first_status((~jnp.isfinite(found.value), Status.BREAKDOWN))
        return Choice(u[None], method, found.side[None], code)

    def choose_several(self, rule: StrengthRule, method: Filter) -> Choice:
        engine = dataclasses.replace(self, searching=True)
        found = multisearch.minimize(
            lambda u: engine.merit(rule, method, u),
            lambda points: engine.criteria(rule, method, points),
            self.grid(rule, method),
            self.system.strengths,
            # Changes in the log-likelihood below this are rounding.
            slack=10 * self.system.eps**0.4 / self.system.observations,
        )
        code = first_status((~found.stationary, Status.NOT_STATIONARY))
        return Choice(found.x, method, found.side, code)
