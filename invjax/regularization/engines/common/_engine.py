"""What an engine must provide to `regularize`, and what it declares about itself."""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from invjax._core.batching import chunked_map
from invjax._numerics import search
from invjax.operators import Diagonal
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths, System
from invjax.regularization.engines.common import _unseen
from invjax.rules import StrengthRule

Kind = Literal["posterior", "frequentist"]
Sampler = Callable[[PRNGKeyArray], Array]


class Band(NamedTuple):
    """Which variance is wanted. `floor` is the share of `Filter._posterior`."""

    kind: Kind
    floor: Scalar


class EngineTrial:
    """The fit at one strength: the base of every engine's `rules.Trial`.

    Beyond what a rule reads, `regularize` asks it for three things.

    - `solution`: x, flat and in the scaled problem's units.
    - `status(side)`: whether it can be the answer. `side` is the search's, or None if the strength
      was given.
    - `lag_traces()`: the `LagTraces` for the test of correlated noise.
    """

    engine: Any

    # The engines estimate the noise level, so the likelihood is that of an unknown one.
    known_variance = None

    @property
    def unit(self) -> Scalar:
        return self.engine.system.units.y

    @property
    def observations(self) -> Scalar:
        return self.engine.system.observations

    @property
    def null_dim(self) -> Scalar:
        return self.engine.null_dim

    @property
    def scatter(self) -> Scalar:
        return self.misfit  # type: ignore[attr-defined]


class Choice(NamedTuple):
    """The logs of the scaled strengths that a search found, and the filter that they are for."""

    found: search.Found
    method: Filter


class Engine(eqx.Module):
    """A way to solve one system at many strengths.

    `regularize` calls `prepare`, `attach`, `choose` if there is a rule, `settle`, and then `trial`
    for the answer. All of that but the last runs on constants. For a derivative, what `detach`
    keeps is attached again to a system that carries tangents, and `trial` is differentiated.

    Attributes:
        name: What `engine=` and `Fit.engine` call it.
        offers: Which of the needs in `_selection.Request.needs` it meets, and which of these:
            `"refit"`: `prepare` does work that is worth keeping.
            `"range"`: it can afford a curve over the whole `grid`.
            `"picard"`: it has the true singular vectors.
            `"sampling"`: it has a `sampler`.
            `"start"`: it begins at the system's `start`.
            `"column scaling"`: each unknown may be given a unit of its own.
            `"null space"`: it finds that of the penalties itself, and relies on no declaration.
        system: The scaled problem, once attached.
        depth: To which order `trial` must have right derivatives in the operators.
        searching: Whether trials serve a search, and so may be less precise.
        slopes_only: Whether trials are differentiated once at most.
        null_dim: The dimension of the penalties' common null space.
        singular: Whether A shares a null vector with the penalties.
    """

    system: System = eqx.field(default=None, kw_only=True)
    depth: int = eqx.field(static=True, default=0, kw_only=True)
    searching: bool = eqx.field(static=True, default=False, kw_only=True)
    slopes_only: bool = eqx.field(static=True, default=False, kw_only=True)
    null_dim: Scalar = eqx.field(default=None, kw_only=True)
    singular: Bool[ArrayLike, ""] = eqx.field(default=False, kw_only=True)

    name: ClassVar[str]
    offers: ClassVar[frozenset[str]]

    @abc.abstractmethod
    def prepare(self, system: System) -> Self:
        """Do the work that depends on neither y nor the strength."""

    def attach(self, system: System, depth: int = 0) -> Self:
        """An override must build on this: at depth 0 a chosen strength has no derivative."""
        return dataclasses.replace(self, system=system, depth=depth)

    def detach(self) -> Self:
        """A copy without the system, or anything else that `attach` computes from it."""
        return dataclasses.replace(self, system=None, depth=0)  # type: ignore[arg-type]

    def with_more_digits(self, system: System) -> "Engine | None":
        """A slower engine for when this one runs out of digits, if there is one. Not compiled."""
        return None

    def settle(self, strengths: Strengths, method: Filter) -> Self:
        """Do what has to wait until the strengths are known."""
        return self

    @abc.abstractmethod
    def trial(self, strengths: Strengths, method: Filter) -> Any:
        """The `EngineTrial` at these strengths."""

    def stepper(self, strengths: Strengths, method: Any) -> Callable[[Array, Scalar], Array]:
        """For iterated Tikhonov, a function from an iterate and the next one's number to that."""

        def solution(_: Array, steps: Scalar) -> Array:
            return self.trial(strengths, eqx.tree_at(lambda m: m.steps, method, steps)).solution

        return solution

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
        """The minimum of the rule's criterion. With no method, the order is chosen too."""
        assert method is not None
        return self, self.polished(rule, method, self.scan(rule, method))

    def polished(self, rule: StrengthRule, method: Filter, found: search.Found) -> Choice:
        slope = partial(dataclasses.replace(self, slopes_only=True).slope, rule, method)
        return Choice(search.polish(slope, found), method)

    def scan(self, rule: StrengthRule, method: Filter) -> search.Found:
        engine = dataclasses.replace(self, searching=self.system.strengths > 1)
        return search.scan(
            partial(engine.merit, rule, method),
            partial(engine.score_grid, rule, method),
            self.grid(rule, method),
            self.system.strengths,
            terms=self.system.observations,
            stepwise=method._stepwise,
        )

    def score_grid(self, rule: StrengthRule, method: Filter, points: Array) -> Array:
        """`criteria` for a scan, which may leave out points that cannot be the minimum."""
        return self.criteria(rule, method, points)
