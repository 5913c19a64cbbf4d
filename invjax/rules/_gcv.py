"""Generalized cross-validation."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks, safe
from invjax._numerics.linear.probes import DISTRIBUTIONS, Distribution
from invjax.rules._base import Minimum, Probes, Progress, StoppingRule, Verdict
from invjax.rules._strength import Scalar, StrengthRule, Trial, log

# The dispersion of counts is exactly one count. Residuals that show up to this factor more or less
# are put down to chance and to an imperfect model of the scanner.
_MISFIT = 1.15
# The error in the fitted counts is least about twice as late as that in x. The gap is widest for
# fits with few degrees of freedom, and there an earlier stop costs the likelihood little. The
# number was chosen on simulated scans; docs/stopping.md has the errors on others.
_COUNTED_TWICE = 250


class GCV(StoppingRule, StrengthRule):
    """Generalized cross-validation: the least estimated error in `A x`, with no noise level given.

    It minimises `V = (|y - A x|^2 / m) / (1 - tr(P) / m)^2`, where P is the derivative of `A x` in
    y (Golub, Heath and Wahba 1979; for iterations, Santos and De Pierro 2003, eq. 2.5).

    With MLEM the variance of a datum is its mean, and it minimises
    `V = (D + 2 phi (tr(P) + min(tr(P), 250)) / (1 - h)) / m`. D is the Poisson deviance, phi the
    ratio of variance to mean, which it estimates, and h the mean of the diagonal of P, weighted by
    the counts. The first 250 degrees of freedom count twice, which brings the stop nearer to the
    least error in x.

    Args:
        probes: how many random vectors estimate the trace, or `"exact"`. By default `iterate`
            takes 7, or the exact trace where that needs at most 128 vectors. With MLEM on more
            than about 1,000 data it takes one. `regularize` uses them in its matrix-free engine,
            and takes none of the options below.
        distribution: of the probes: `"rademacher"` (the default), `"normalized"` or `"gaussian"`.
        space: where `iterate` draws them. `"image"` saves a product with A in each step, and needs
            a linear stationary method. `"data"` serves any method. The default is the smaller
            space that applies.
        patience: for how many steps a minimum must stand before `iterate` stops. The default is 5,
            or a tenth of the steps so far if that is more. With MLEM it is 2 in place of 5.
    """

    probes: int | Literal["exact"] | None = eqx.field(static=True)
    distribution: Distribution | None = eqx.field(static=True)
    space: Literal["image", "data"] | None = eqx.field(static=True)
    patience: int | None = eqx.field(static=True)

    needs = ("dof",)
    _several = True
    _degree = 2

    def __init__(
        self,
        *,
        probes: int | Literal["exact"] | None = None,
        distribution: Distribution | None = None,
        space: Literal["image", "data"] | None = None,
        patience: int | None = None,
    ) -> None:
        if isinstance(probes, str):
            checks.check_choice(probes, ("exact",), "probes, if not a count,")
            if distribution is not None:
                raise ValueError('distribution does not apply with probes="exact".')
        elif probes is not None:
            probes = checks.as_count(probes, "probes")
        checks.check_choice(distribution, (*DISTRIBUTIONS, None), "distribution")
        checks.check_choice(space, ("image", "data", None), "space")
        self.probes, self.distribution, self.space = probes, distribution, space
        self.patience = None if patience is None else checks.as_count(patience, "patience")

    def _probing(self) -> Probes:
        return Probes(self.probes, self.distribution, self.space)

    def _judge(self, memory: Minimum, progress: Progress) -> tuple[Minimum, Verdict]:
        assert progress.dof is not None
        if progress.counts is not None:
            return self._judge_counts(memory, progress)
        rss, left, unit = progress.misfit, progress.observations - progress.dof, progress.unit
        # An exact fit cannot be bettered, though it leaves no degrees of freedom.
        criterion = jnp.where(rss == 0, 0, gcv_function(rss, left, progress.observations))
        memory, verdict = memory.judge(criterion, progress, self.patience)
        noise_std = unit * safe.sqrt(safe.divide(rss, jnp.maximum(left, 0)))
        return memory, verdict._replace(criterion=criterion * unit * unit, noise_std=noise_std)

    def _judge_counts(self, memory: Minimum, progress: Progress) -> tuple[Minimum, Verdict]:
        counts, dof, m = progress.counts, progress.dof, progress.observations
        assert counts is not None and counts.leverage is not None and dof is not None
        left = jnp.maximum(1 - counts.leverage, 0)
        shown = safe.divide(counts.dispersion, left)
        dispersion = jnp.clip(counts.one_count, shown / _MISFIT, shown * _MISFIT)
        penalty = 2 * dispersion * safe.divide(dof + jnp.minimum(dof, _COUNTED_TWICE), left)
        criterion = jnp.where(left == 0, jnp.inf, (counts.deviance + penalty) / m)
        criterion = jnp.where(progress.residual_norm == 0, 0, criterion)
        memory, verdict = memory.judge(criterion, progress, self.patience)
        noise_std = progress.unit * safe.sqrt(shown * jnp.sum(counts.y) / m)
        return memory, verdict._replace(criterion=criterion * progress.unit, noise_std=noise_std)

    def _probes(self) -> int | str | None:
        self._refuse_stopping_options("distribution", "space", "patience")
        return self.probes

    def _merit(self, trial: Trial) -> Scalar:
        weight = gcv_function(jnp.ones_like(trial.misfit), trial.residual_dof, trial.observations)
        return log(trial.misfit) + jnp.log(weight)


def gcv_function(
    rss: Float[Array, "..."], residual_dof: Float[Array, "..."], observations: Float[Array, ""]
) -> Float[Array, "..."]:
    """V, from the sum of squares and tr(I - P). It is infinite where that trace is not positive."""
    usable = residual_dof > 0
    return jnp.where(usable, observations * rss / jnp.where(usable, residual_dof, 1) ** 2, jnp.inf)
