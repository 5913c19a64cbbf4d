"""Generalized cross-validation."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks
from invjax._numerics import safe
from invjax._numerics.linear.probes import DISTRIBUTIONS, Distribution
from invjax.rules._base import Minimum, Probes, Progress, StoppingRule, Verdict
from invjax.rules._strength import Scalar, StrengthRule, Trial, log


class GCV(StoppingRule, StrengthRule):
    """Generalized cross-validation: the least estimated error in `A x`, with no noise level given.

    It minimises `V = (|y - A x|^2 / m) / (1 - tr(P) / m)^2`, where P is the derivative of `A x` in
    y (Golub, Heath and Wahba 1979; for iterations, Santos and De Pierro 2003, eq. 2.5).

    Args:
        probes: how many random vectors estimate the trace, or `"exact"`. By default `iterate`
            takes 7, or the exact trace where that needs at most 128 vectors. `regularize` uses them
            in its matrix-free engine, and takes none of the options below.
        distribution: of the probes: `"rademacher"` (the default), `"normalized"` or `"gaussian"`.
        space: where `iterate` draws them. `"image"` saves a product with A in each step, and needs
            a linear stationary method. `"data"` serves any method. The default is the smaller
            space that applies.
        patience: for how many steps a minimum must stand before `iterate` stops. The default is 5,
            or a tenth of the steps so far if that is more.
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
        rss, left, unit = progress.misfit, progress.observations - progress.dof, progress.unit
        # An exact fit cannot be bettered, though it leaves no degrees of freedom.
        criterion = jnp.where(rss == 0, 0, gcv_function(rss, left, progress.observations))
        memory, verdict = memory.judge(criterion, progress.step, self.patience)
        noise_std = unit * safe.sqrt(safe.divide(rss, jnp.maximum(left, 0)))
        return memory, verdict._replace(criterion=criterion * unit * unit, noise_std=noise_std)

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
