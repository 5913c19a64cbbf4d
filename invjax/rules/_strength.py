"""What a rule for the strength sees, and what it must say."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core.status import Status
from invjax.rules._base import BaseRule

Scalar = Float[Array, ""]


class Trial(Protocol):
    """The fit at one strength. P is its influence matrix, which maps y to A x.

    The data are whitened and divided by `unit`. Each quantity is computed when it is asked for.
    """

    @property
    def unit(self) -> Scalar:
        """What y was divided by."""

    @property
    def observations(self) -> Scalar:
        """m, the number of data of non-zero weight."""

    @property
    def null_dim(self) -> Scalar:
        """The number of directions that the penalty leaves free."""

    @property
    def known_variance(self) -> Scalar | None:
        """The variance of the noise, if the data term states it."""

    @property
    def stepwise(self) -> bool:
        """Whether the fit changes with the strength in jumps."""

    @property
    def residual(self) -> Float[Array, "..."]:
        """y - A x."""

    @property
    def misfit(self) -> Scalar:
        """|y - A x|^2."""

    @property
    def scatter(self) -> Scalar:
        """What estimates m times the noise variance: the misfit, or for counts Pearson's sum."""

    @property
    def objective(self) -> Scalar:
        """y'(I - P) y: the misfit plus the penalty."""

    @property
    def log_det(self) -> Scalar:
        """Minus the sum of the logs of the non-zero eigenvalues of I - P, up to a constant."""

    @property
    def dof(self) -> Scalar:
        """tr P."""

    @property
    def residual_dof(self) -> Scalar:
        """tr (I - P)."""

    @property
    def dof_squared(self) -> Scalar:
        """tr P^2."""

    @property
    def roughness(self) -> Scalar:
        """|J x|^2."""


class SpectralTrial(Trial, Protocol):
    """A trial from an engine that knows the eigenvalues of P."""

    @property
    def strength(self) -> Scalar:
        """The strength, in the units of the scaled problem."""

    @property
    def has_likelihood(self) -> bool:
        """Whether `log_det` has a meaning for this filter."""

    @property
    def log_variance_ratio(self) -> Scalar:
        """The log of the noise variance over the prior's: of `strength` at order 0."""

    @property
    def log_drift(self) -> Scalar:
        """log |J dx / d log(strength)|^2."""

    def form(self, function: Callable[[Array, Array], Array]) -> Scalar:
        """y' function(P, I - P) y."""

    def trace(self, function: Callable[[Array, Array], Array]) -> Scalar:
        """tr function(P, I - P)."""

    def at(self, strength: Scalar) -> "SpectralTrial":
        """The same problem at another strength."""


class StrengthRule(BaseRule):
    """A rule that `regularize` accepts as `strength=`. It chooses the minimum of `_merit`.

    `_merit` reads a `Trial`, or a `SpectralTrial` if `needs` lists `"spectrum"`. A rule that needs
    `"log_det"` is taken for a likelihood, which can also compare orders. Users subclass `Rule`.
    """

    # Whether `_merit` has a meaning for several penalties.
    _several: ClassVar[bool] = False
    # Some criteria have false minima beyond the largest and the smallest singular value.
    _within_spectrum: ClassVar[bool] = False
    # Scaling y by c adds this times log c to the criterion.
    _degree: ClassVar[int] = 0
    _at_lower_end: ClassVar[Status] = Status.STRENGTH_AT_LOWER_END

    @abc.abstractmethod
    def _merit(self, trial: Any) -> Scalar:
        """The criterion. It must be smooth in the strength, for the derivatives of the optimum."""

    def _valid(self) -> Bool[ArrayLike, ""]:
        """Whether its options, which may be traced, are in range."""
        return True

    def _probes(self) -> int | str | None:
        """The probes that it asks for. Raises if it holds an option that serves only `iterate`."""
        return None

    def _refuse_stopping_options(self, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(
                    f"{name} in {type(self).__name__} applies to iterate only. Leave it out to "
                    "choose a strength."
                )


def log(x: Scalar) -> Scalar:
    """The log of a sum of squares. A floor far below its rounding, eps^2, keeps it finite at 0."""
    return jnp.log(x + jnp.finfo(x.dtype).eps ** 4)
