"""The result of a kinetic fit."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from invjax._core import checks
from invjax._core.result import Result
from invjax._numerics import safe
from invjax._numerics.trees import constant
from invjax.kinetics.fitting._alignment import better_delay
from invjax.kinetics.inputs import Blood, Frames, Input, Reference
from invjax.kinetics.models import Analysis, Model, Params


class Fit(Result):
    """Fitted curves. Each array is shaped like the curves without their frames, unless it says so.

    Values are NaN where nothing was fitted: outside the mask, and for an empty or invalid curve.

    Attributes:
        rss: the sum over frames of weight * residual**2.
        residual_dof: the frames with a weight above 0, less the free parameters.
        steps_taken: how many the method took.
        history: the iterates, if the method was asked to keep them.
        free: the names of the parameters that were fitted for each curve.
        shared: the names of those that were fitted once for all curves. `params` repeats their
            values for each curve. A single curve may have them in `free` too.
        model, frames, input, weights: as given to `fit`.
    """

    _params: Params
    _std: Params  # for a noise level of 1
    _shared_std: Params | None  # the errors that the shared parameters add
    _one_delay: bool = eqx.field(static=True)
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
    shared: tuple[str, ...] = eqx.field(static=True)
    model: Analysis
    frames: Frames
    input: Input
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

        It is 0 for a fixed parameter. It is NaN for a fit that did not converge, for a parameter on
        its bound, and for whatever that bound sets, as k4's sets VT. The other errors treat such a
        parameter as known. The doubt in shared parameters is included.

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
        own = {name: _scaled(self._std[name], level) for name in self._names}
        if self._shared_std is None:
            return own
        scale = 1.0 if noise_std is None else safe.divide(level, jnp.nanmedian(self.noise_std))
        return {name: _combined(own[name], self._shared_std[name], scale) for name in own}

    @property
    def better_delay(self) -> Float[Array, ""]:
        """A delay in seconds that would fit the first ten minutes clearly better, or else NaN.

        It is found from the mean curve, with no compartment model, and is only a hint: to use it,
        fit again with `shared=["delay"]`. It is NaN too unless a compartment model was fitted to
        sampled blood with one fixed delay. It has no derivative.
        """
        if self.frames.start.ndim > 1:  # a batch of fits, from `jax.vmap`
            return jax.vmap(lambda fit: fit.better_delay)(self)
        if not checks.is_traced(self):
            return jax.device_put(self._better_delay())
        shape = jax.ShapeDtypeStruct((), self.rss.dtype)
        return jax.pure_callback(Fit._better_delay, shape, constant(self), vmap_method="sequential")

    def _better_delay(self) -> np.ndarray:
        found = np.nan
        has_blood = isinstance(self.model, Model) and "vB" in self._names
        if has_blood and self._one_delay and isinstance(self.input, Blood):
            mean, weights, row = self._mean_curve()
            given = {
                n: np.ravel(p)[row] for n, p in self._params.items() if n in ("delay", "dispersion")
            }
            found = better_delay(mean, weights, self.frames, self.input, **given)
        return np.asarray(found, self.rss.dtype)

    def _mean_curve(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The mean of a sample of the fitted curves, their mean weights, and one's index."""
        curves, weights = (
            np.asarray(a).reshape(-1, len(self.frames)) for a in (self._curves, self.weights)
        )
        places = np.arange(len(curves)) if self._rows is None else np.asarray(self._rows)
        rows = np.flatnonzero(np.isfinite(np.ravel(np.asarray(self.rss))[places]))
        rows = rows[:: len(rows) // 4001 + 1]
        if not rows.size:
            return np.zeros(len(self.frames)), np.zeros(len(self.frames)), 0
        weights = np.broadcast_to(
            weights if len(weights) == 1 else weights[places[rows]], curves[rows].shape
        )
        # Curves with missing frames would put steps into the mean.
        counts = np.sum(weights > 0, axis=1)
        used = weights[np.argmax(counts)] > 0
        whole = (weights[:, used] > 0).all(axis=1)
        mean = np.where(used, curves[rows[whole]], 0).mean(axis=0, dtype=float)
        return mean, used * weights[whole].mean(axis=0, dtype=float), int(places[rows[0]])

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of `params`; empty for a pure number or an unknown unit."""
        units = {**self.model.units}
        if isinstance(self.input, Reference):
            units |= {"Ki": "1/min", "V0": ""}
        return {name: units.get(name, "") for name in self._names}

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


# These replace NaN before computing and put it back after. Otherwise the NaN of a curve that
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


@jax.jit
def _combined(own: Array, shared: Array, scale: Array) -> Array:
    known = ~(jnp.isnan(own) | jnp.isnan(shared))
    variance = jnp.where(known, own, 0) ** 2 + (scale * jnp.where(known, shared, 0)) ** 2
    return jnp.where(known, safe.sqrt(variance), jnp.nan)
