"""The result of a kinetic fit."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from invjax._core import checks
from invjax._core.result import Result
from invjax._numerics import safe
from invjax.kinetics.inputs import Frames
from invjax.kinetics.models import Analysis, Params


class Fit(Result):
    """Fitted curves. Each array is shaped like the curves without their frames, unless it says so.

    Values are NaN where nothing was fitted: outside the mask, and for an empty or invalid curve.

    Attributes:
        rss: the sum over frames of weight * residual**2.
        residual_dof: the frames with a weight above 0, less the free parameters.
        steps_taken: how many the method took.
        history: the iterates, if the method was asked to keep them.
        free: the names of the parameters that were fitted.
        model, frames, weights: as given to `fit`.
    """

    _params: Params
    _std: Params  # for a noise level of 1
    # Only the rows inside the mask are kept, and `_rows` says which those are.
    _curves: Float[Array, "rows frames"]
    _fitted: Float[Array, "rows frames"]
    _rows: Int[Array, " rows"] | None
    _names: tuple[str, ...] = eqx.field(static=True)
    rss: Float[Array, "..."]
    residual_dof: Int[Array, "..."]
    steps_taken: Int[Array, "..."]
    history: Any
    free: tuple[str, ...] = eqx.field(static=True)
    model: Analysis
    frames: Frames
    weights: Float[Array, "... frames"]

    _shown: ClassVar[tuple[str, ...]] = ("params", "rss")

    @property
    def params(self) -> Params:
        """Every parameter, fixed ones too, and then the derived quantities such as VT."""
        return {name: self._params[name] for name in self._names}

    @property
    def noise_std(self) -> Float[Array, "..."]:
        """The root of `rss / residual_dof`: the noise of a frame of weight 1."""
        return _noise_level(self.rss, self.residual_dof)

    def std(self, *, noise_std: ArrayLike | None = None) -> Params:
        """The standard error of each of `params`, from noise_std^2 (J'WJ)^-1.

        It is 0 for a fixed parameter. It is NaN for one on its bound, where the others' errors
        treat it as known, and for a fit that did not converge.

        Args:
            noise_std: a known noise level, to use in place of the fit's estimate. It is 1 if the
                weights are the inverse variances.

        Returns:
            An array for each name in `params`.
        """
        if noise_std is None:
            level = self.noise_std
        else:
            checks.check_positive(noise_std, "noise_std", or_zero=True)
            level = checks.as_scalar(noise_std, "noise_std").astype(self.rss.dtype)
        return {name: _scaled(self._std[name], level) for name in self._names}

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of `params`; empty for a pure number or an unknown unit."""
        return {name: self.model.units.get(name, "") for name in self._names}

    @property
    def aic(self) -> Float[Array, "..."]:
        """n log(rss / n) + 2 p, for n weighted frames and p free parameters. Lower is better."""
        n = (self.residual_dof + len(self.free)).astype(self.rss.dtype)
        return n * jnp.log(self.rss / n) + 2 * len(self.free)

    @property
    def fitted(self) -> Float[Array, "... frames"]:
        """The model's curves."""
        return self._spread(self._fitted)

    @property
    def curves(self) -> Float[Array, "... frames"]:
        """The data that were fitted."""
        return self._spread(self._curves)

    def _spread(self, rows: Array) -> Array:
        if self._rows is None:
            return rows
        full = jnp.full((self.rss.size, rows.shape[-1]), jnp.nan, rows.dtype)
        return full.at[self._rows].set(rows).reshape(*self.rss.shape, -1)


# These two replace NaN before computing and put it back after. Otherwise the NaN of a curve that
# was not fitted would reach the derivatives of all the others.


@jax.jit
def _noise_level(rss: Array, dof: Array) -> Array:
    known = (dof > 0) & ~jnp.isnan(rss)
    variance = jnp.where(known, rss, 0) / jnp.maximum(dof, 1).astype(rss.dtype)
    return jnp.where(known, safe.sqrt(variance), jnp.nan)


@jax.jit
def _scaled(std: Array, level: Array) -> Array:
    known = ~(jnp.isnan(std) | jnp.isnan(level))
    return jnp.where(known, jnp.where(known, std, 0) * jnp.where(known, level, 0), jnp.nan)
