"""What the two ways from an objective to its answer have in common."""

import abc
from typing import Any, Literal, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from invjax._core.traced import Traced
from invjax.regularization._correlation import Evidence
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths
from invjax.regularization.objective import Objective, Term
from invjax.rules import StrengthRule

Kind = Literal["posterior", "frequentist"]
Strength = StrengthRule | Strengths


class Options(NamedTuple):
    """The arguments of `regularize` that say how to solve, as the user gave them."""

    order: Any = None
    method: Any = None
    engine: Any = None
    solver: Any = None
    probes: Any = None
    max_steps: Any = None
    rtol: Any = None
    key: Any = None


class Answer(NamedTuple):
    """The numbers of a `Fit`, in the user's units and in real arrays.

    `posed` is False where the call would have raised outside `jit`. `fewest_data` is how many a
    rule needs.
    """

    code: Int[Array, ""]
    posed: Bool[Array, ""]
    fewest_data: Scalar
    x: Float[Array, "..."]
    strength: Float[Array, "..."]
    order: Scalar
    dof: Scalar
    noise_std: Scalar
    residual_norm: Scalar
    fitted: Float[Array, "..."]
    residual: Float[Array, "..."]
    unseen: Bool[Array, "..."]
    evidence: Evidence
    strength_std: Float[Array, "..."] | None = None
    dof_margin: Scalar | None = None
    idle: Bool[Array, "..."] | None = None
    method: Filter | None = None


class StdRequest(NamedTuple):
    """The checked arguments of `Fit.std`."""

    kind: Kind
    noise_std: Scalar | None
    floor: Scalar
    probes: int | None
    key: PRNGKeyArray


class Curve(NamedTuple):
    """A fit's problem at many strengths. The criterion is NaN where it cannot be computed."""

    strength: Float[Array, "points ..."]
    criterion: Float[Array, " points"]
    residual_norm: Float[Array, " points"]
    penalty_norm: Float[Array, " points"]


class Picard(NamedTuple):
    """The data in the singular vectors, from the largest (generalized) singular value down."""

    singular_values: Float[Array, " k"]
    coefficients: Float[Array, " k"]
    filter_factors: Float[Array, " k"]


class Route(eqx.Module):
    """A way from an objective, and its strengths or a rule, to the answer."""

    @abc.abstractmethod
    def run(self, objective: Objective, strength: Strength) -> "Solved":
        """Solve. Nothing is raised for what only the solve can find."""


class Solved(eqx.Module):
    """An answer, and what its route has kept for the later questions of a `Fit`.

    It holds no copy of the objective, so each method is given that again.
    """

    answer: Answer
    rule: StrengthRule | None

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What `Fit.engine` shows."""

    @property
    def has_quick_band(self) -> bool:
        """Whether the posterior deviation is soon computed."""
        return True

    @property
    def has_path(self) -> bool:
        """Whether the default curve is the path of a search in several variables."""
        return False

    def terms(self, objective: Objective) -> tuple[Term, ...]:
        """The objective's, with any options that were taken from the data."""
        return objective.terms

    @abc.abstractmethod
    def std(self, objective: Objective, request: StdRequest) -> tuple[Array, Array]:
        """The deviation of each unknown, and the standard error of that from sampling."""

    @abc.abstractmethod
    def propagate(self, objective: Objective, derived: Traced, request: StdRequest) -> Array:
        """The deviation, from noise alone, of each entry of the vector `derived(x)`."""

    @abc.abstractmethod
    def curve(self, objective: Objective, strengths: Array | None) -> Curve:
        """As `Fit.curve`, with a row of strengths for each point."""

    def picard(self, objective: Objective) -> Picard:
        raise ValueError('picard needs engine="spectral" and at most one penalty.')

    def reusable(self, strength: Strength) -> Route | None:
        """A route that keeps this one's factorization, or None if the choice is to be made anew."""
        return None
