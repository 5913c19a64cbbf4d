"""The public base of rules: one criterion that serves both `stop=` and `strength=`."""

import abc
import dataclasses
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._core.status import Status, first_status
from invjax.rules._base import Minimum, Probes, Progress, StoppingRule, Verdict
from invjax.rules._strength import Scalar, StrengthRule, Trial

_ON_REQUEST = ("dof", "dof_squared", "residual")


@dataclasses.dataclass(frozen=True)
class Candidate:
    """The fit at one step or one strength, as `Rule.criterion` sees it.

    Everything is in the units of y, with any weights or covariance applied, so that the noise is
    white. P is the derivative of the fitted data `A x` in y. For counts the noise level is then 1:
    the misfit is the deviance, and each residual is divided by the root of its mean.
    """

    _fit: Progress | Trial
    _rule: "Rule"

    @property
    def observations(self) -> Scalar:
        """m, the number of data of non-zero weight."""
        return self._fit.observations

    @property
    def misfit(self) -> Scalar:
        """`|y - A x|^2`. It is NaN if it is too large or too small for the floating-point type."""
        scaled, unit = self._fit.misfit, self._fit.unit
        misfit = scaled * unit * unit
        lost = jnp.isinf(misfit) | (scaled > 0) & (misfit < jnp.finfo(misfit.dtype).tiny * 1e3)
        return jnp.where(lost, jnp.nan, misfit)

    @property
    def dof(self) -> Scalar:
        """The degrees of freedom of the fit, `tr P`. Needs `"dof"`."""
        return self._requested("dof")

    @property
    def dof_squared(self) -> Scalar:
        """`tr P^2`. Needs `"dof_squared"`, which only `regularize` supplies."""
        return self._requested("dof_squared")

    @property
    def residual(self) -> Float[Array, "..."]:
        """`y - A x`, shaped like y. Needs `"residual"`."""
        return self._requested("residual") * self._fit.unit

    def _requested(self, name: str) -> Array:
        if name not in self._rule.needs:
            raise TypeError(
                f"{type(self._rule).__name__} reads fit.{name}, which is computed only on request. "
                f"In its class, set needs = {(*self._rule.needs, name)}."
            )
        return getattr(self._fit, name)


class Rule(StoppingRule, StrengthRule):
    """The base of your own rule. It chooses the step or the strength of least `criterion`.

    A subclass is an Equinox module: annotated fields are its arguments. Derivatives of a chosen
    strength reach those that are arrays.

    Attributes:
        needs: which of `"dof"`, `"dof_squared"` and `"residual"` the criterion reads. Each costs
            work, which the method or the engine then does. One that cannot says so.
        probes: how many random vectors estimate a trace, or `"exact"`, as for `GCV`.
        patience: for how many steps a minimum must stand before `iterate` stops, as for `GCV`.

    Example:
        ```python
        import invjax as ij

        class PredictiveRisk(ij.rules.Rule):
            noise_std: float
            needs = ("dof",)

            def criterion(self, fit):
                return fit.misfit + 2 * self.noise_std**2 * fit.dof

        problem = ij.problems.phillips()
        y, rule = problem.noisy(0.01), PredictiveRisk(problem.noise_std(0.01))
        assert ij.iterate(problem.A, y, ij.Landweber(), stop=rule).success
        assert ij.regularize(problem.A, y, strength=rule).success
        ```
    """

    probes: ClassVar[int | Literal["exact"] | None] = None
    patience: ClassVar[int | None] = None

    _several = True

    def __check_init__(self) -> None:
        if isinstance(self.needs, str):
            raise TypeError(f"needs must be a tuple of names: write needs = {(self.needs,)}.")
        for name in self.needs:
            checks.check_choice(name, _ON_REQUEST, "Each name in needs")
        if self.probes not in (None, "exact"):
            checks.as_count(self.probes, 'probes, if not "exact",')
        if self.patience is not None:
            checks.as_count(self.patience, "patience")

    @abc.abstractmethod
    def criterion(self, fit: Candidate) -> Scalar:
        """The number to minimise, as a pure JAX function of the fit.

        `regularize` searches on its logarithm, and shows that in its curve. It converges fastest
        if the criterion is smooth and stays above 0.

        Args:
            fit: the `Candidate` at one step or strength.

        Returns:
            One number. A fit for which it is NaN is passed over.
        """

    def _evaluate(self, fit: Any) -> Scalar:
        value = jnp.asarray(self.criterion(Candidate(fit, self)), fit.unit.dtype)
        checks.check_shape(value, (), f"The criterion of {type(self).__name__}")
        return value

    def _probing(self) -> Probes:
        return Probes(self.probes)

    def _probes(self) -> int | str | None:
        return self.probes

    def _judge(self, memory: Minimum, progress: Progress) -> tuple[Minimum, Verdict]:
        value = self._evaluate(progress)
        memory, verdict = memory.judge(value, progress, self.patience)
        lost = jnp.isnan(Candidate(progress, self).misfit)
        status = first_status(
            (lost, Status.OUT_OF_DIGITS), (~jnp.isfinite(value), Status.BREAKDOWN)
        )
        return memory, Verdict(value, verdict.stop | lost, verdict.keep | lost, status)

    def _merit(self, trial: Trial) -> Scalar:
        # On a log scale the search's tolerances do not depend on the units of y. Negative values
        # are placed, in their order, below the log of every positive one.
        value = self._evaluate(trial)
        tiny = jnp.finfo(value.dtype).tiny
        size = jnp.log(jnp.maximum(jnp.abs(value), tiny))
        return jnp.where(value < 0, 2 * jnp.log(tiny) - size, size)
