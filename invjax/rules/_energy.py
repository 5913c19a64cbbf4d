"""The stopping tests of Arioli and Gratton (2008) for CGLS.

Each compares an earlier iterate's energy error `xi = |A (x* - x_j)|^2`, where x* is the
least-squares solution, with the noise. The iterate that is returned is the newest, whose error is
never larger.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import checks, safe
from invjax._core.status import Status, first_status
from invjax.rules._base import Descent, Progress, StoppingRule, Verdict
from invjax.rules._delay import AdaptiveDelay, Estimate, FixedDelay


class EnergyRule(StoppingRule):
    """Stops when a statistic of the estimated energy error falls to `eta`."""

    eta: Float[Array, ""]
    delay: int | None = eqx.field(static=True)

    needs = ("descent",)

    def __init__(self, *, eta: ArrayLike = 1e-6, delay: int | None = None) -> None:
        self.eta = checks.as_scalar(eta, "eta")
        checks.check_between(self.eta, "eta", 0, 1)
        self.delay = None if delay is None else checks.as_count(delay, "delay")

    @abc.abstractmethod
    def _statistic(self, estimate: Estimate, descent: Descent, unit: Array) -> Float[Array, ""]: ...

    def _estimates_noise(self) -> bool:
        return True

    def _status(self, descent: Descent, unit: Array) -> Any:
        return int(Status.SUCCESS)

    def _requirements(self, start: Progress) -> dict[str, Bool[ArrayLike, ""]]:
        assert start.descent is not None
        required: dict = {"eta must be between 0 and 1.": (self.eta > 0) & (self.eta < 1)}
        if self._estimates_noise():
            message = (
                f"{type(self).__name__} estimates the noise from the residual, so it needs more "
                f"data than the {start.descent.unknowns} unknowns. Use GCV(), or with a known "
                "noise level Discrepancy(noise_std=...) or ChiSquared(noise_std=...)."
            )
            required[message] = start.descent.residual_dof > 0
        return required

    def _watch(self, start: Progress, max_steps: int) -> FixedDelay | AdaptiveDelay:
        if self.delay is None:
            return AdaptiveDelay.empty(max_steps, start.residual_norm)
        return FixedDelay(jnp.zeros(self.delay, start.residual_norm.dtype))

    def _judge(self, memory: FixedDelay | AdaptiveDelay, progress: Progress) -> tuple[Any, Verdict]:
        descent, unit = progress.descent, progress.unit
        assert descent is not None
        memory, estimate = memory.add(descent.decrease, progress.step)
        statistic = jnp.where(estimate.fresh, self._statistic(estimate, descent, unit), jnp.nan)
        stop = statistic <= self.eta
        variance = descent.objective / jnp.maximum(descent.residual_dof, 1)
        return memory, Verdict(
            statistic,
            stop=stop,
            status=self._status(descent, unit),
            noise_std=jnp.where(descent.residual_dof > 0, unit * jnp.sqrt(variance), jnp.nan),
            # Without a stop the run ends on the newest iterate, converged or out of steps.
            judged_step=jnp.where(stop, estimate.step, progress.step),
        )


class Energy(EnergyRule):
    """Stop CGLS when the energy error is a small part of the residual: `xi <= eta |y - A x|^2`.

    xi is `|A (x* - x_j)|^2` for an earlier iterate, with x* the least-squares solution (Arioli and
    Gratton 2008, eq. 4.23). It needs more data than unknowns.

    Args:
        eta: the share of the squared residual that the energy error xi may be.
        delay: how many later steps estimate xi. None adapts it, so that a stall is seldom taken for
            convergence.
    """

    def _statistic(self, estimate: Estimate, descent: Descent, unit: Array) -> Float[Array, ""]:
        return safe.divide(estimate.error, descent.objective)


class FTest(EnergyRule):
    """Stop CGLS when further steps would fit less than noise would, with no noise level given.

    It stops when `F((xi / (n - j)) / (|y - A x|^2 / (m - n)); n - j, m - n) <= eta`, with F the
    distribution function of the F law and xi the estimated energy error of iterate j (Arioli and
    Gratton 2008, eq. 4.28). It needs more data than unknowns.

    Args:
        eta: a lower tail, so a smaller one takes more steps. It is not the chance of a bad stop.
        delay: how many later steps estimate xi. None adapts it, so that a stall is seldom taken
            for convergence, and keeps at least n / 2 degrees of freedom in place of n - j. With a
            given delay they are n - j as in the paper, and at least 1.
    """

    def _statistic(self, estimate: Estimate, descent: Descent, unit: Array) -> Float[Array, ""]:
        n = descent.unknowns
        dof = jnp.maximum(n - estimate.step.astype(self.eta.dtype), 1 if self.delay else n / 2)
        share = safe.divide(estimate.error, estimate.error + descent.objective)
        return jax.scipy.special.betainc(dof / 2, descent.residual_dof / 2, share)


class ChiSquared(EnergyRule):
    """Stop CGLS when the energy error is below the noise: `chi2(xi / noise_std^2; m) <= eta`.

    Arioli and Gratton (2008), eq. 4.24. If the residual at the stop is far above `noise_std`, the
    status is `RESIDUAL_ABOVE_NOISE`. Without `noise_std` the variance is estimated as
    `|y - A x|^2 / (m - n)` (eq. 4.25), which needs more data than unknowns and stops earlier than
    `FTest`.

    Args:
        noise_std: the deviation of a datum of weight 1, if it is known.
        eta: a lower tail, so a smaller one takes more steps. It is not the chance of a bad stop.
        delay: how many later steps estimate xi. None adapts it, so that a stall is seldom taken for
            convergence.
    """

    noise_std: Float[Array, ""] | None

    def __init__(
        self, *, noise_std: ArrayLike | None = None, eta: ArrayLike = 1e-6, delay: int | None = None
    ) -> None:
        super().__init__(eta=eta, delay=delay)
        self.noise_std = None if noise_std is None else checks.as_scalar(noise_std, "noise_std")
        if self.noise_std is not None:
            checks.check_positive(self.noise_std, "noise_std")

    def _estimates_noise(self) -> bool:
        return self.noise_std is None

    def _requirements(self, start: Progress) -> dict[str, Bool[ArrayLike, ""]]:
        positive = self.noise_std is None or self.noise_std > 0
        return super()._requirements(start) | {"noise_std must be above 0.": positive}

    def _statistic(self, estimate: Estimate, descent: Descent, unit: Array) -> Float[Array, ""]:
        known = None if self.noise_std is None else self.noise_std / unit
        variance = descent.objective / descent.residual_dof if known is None else known**2
        rows = descent.residual_dof + descent.unknowns
        return jax.scipy.special.gammainc(rows / 2, safe.divide(estimate.error, variance) / 2)

    def _status(self, descent: Descent, unit: Array) -> Any:
        if self.noise_std is None:
            return super()._status(descent, unit)
        # The noise explains m of the sum of squares, and the test tolerates an error of m more.
        rows = descent.residual_dof + descent.unknowns
        far = descent.objective / (self.noise_std / unit) ** 2 > 2 * rows + 6 * jnp.sqrt(2 * rows)
        return first_status((far, Status.RESIDUAL_ABOVE_NOISE))
