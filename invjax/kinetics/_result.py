"""The result of a kinetic fit."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from invjax._core.result import Result
from invjax.kinetics._frames import Frames
from invjax.kinetics._models import Analysis, Params


class Fit(Result):
    """Fitted curves. Each array is shaped like the curves without their frames, unless it says so.

    Values are NaN where nothing was fitted: outside the mask, and for an empty or invalid curve.

    Attributes:
        rss: the sum over frames of weight * residual**2.
        dof: the frames with a weight above 0, less the free parameters.
        steps: how many the method took.
        history: the iterates, if the method was asked to keep them.
        free: the names of the parameters that were fitted.
        model, frames, weights: as given to `fit`.
    """

    _params: Params
    _std: Params
    # Only the rows inside the mask are kept, and `_rows` says which those are.
    _curves: Float[Array, "rows frames"]
    _fitted: Float[Array, "rows frames"]
    _rows: Int[Array, " rows"] | None
    _names: tuple[str, ...] = eqx.field(static=True)
    rss: Float[Array, "..."]
    dof: Int[Array, "..."]
    steps: Int[Array, "..."]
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

    def std(self) -> Params:
        """The standard error of each of `params`, from s^2 (J'WJ)^-1 with s^2 = rss / dof.

        It is 0 for a fixed parameter. It is NaN for one on its bound, where the others' errors
        treat it as known, and for a fit that did not converge.
        """
        return {name: self._std[name] for name in self._names}

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of `params`; empty for a pure number or an unknown unit."""
        return {name: self.model.units.get(name, "") for name in self._names}

    @property
    def aic(self) -> Float[Array, "..."]:
        """n log(rss / n) + 2 p, for n weighted frames and p free parameters. Lower is better."""
        n = (self.dof + len(self.free)).astype(self.rss.dtype)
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
