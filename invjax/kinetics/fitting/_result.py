"""The result of a kinetic fit."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import checks, safe
from invjax._core.result import Result
from invjax._numerics.trees import constant
from invjax.kinetics.fitting._alignment import better_delay
from invjax.kinetics.fitting._misfit import (
    Evidence,
    evidence_shapes,
    gather_evidence,
    judge,
    measure_residual,
)
from invjax.kinetics.inputs import Blood, Frames, Input, Reference
from invjax.kinetics.methods import Graphical
from invjax.kinetics.models import Analysis, Model, Params


class _MeanCurve(NamedTuple):
    """The means over a sample of the fitted curves, and where those lie among all the curves."""

    values: np.ndarray
    fitted: np.ndarray
    weights: np.ndarray
    places: np.ndarray


class Fit(Result):
    """Fitted curves. Each array is shaped like the curves without their frames, unless it says so.

    Values are NaN where nothing was fitted: outside the mask, and for an empty or invalid curve.

    Attributes:
        rss: the sum over frames of weight * residual**2, in a graphical method's own variables.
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
    _shared_variance: Params | None  # what the shared parameters add to each variance
    _variance: Float[Array, "..."] | None  # of a frame of weight 1, if it is not rss / residual_dof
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
        """The noise of a frame of weight 1, in the unit of the curves.

        For a compartment model it is the root of `rss / residual_dof`. A graphical method's `rss`
        is divided by what noise of size 1 in the curve would make it.
        """
        if self._variance is None:
            return _noise_level(self.rss, self.residual_dof)
        return _noise_level(self._variance, jnp.minimum(self.residual_dof, 1))

    def std(self, *, noise_std: ArrayLike | None = None) -> Params:
        """The standard error of each of `params`, from its derivative in the curve.

        The frames are taken to be independent, with the variances `noise_std**2 / weights`, and the
        input to be exact. For a least-squares optimum that gives noise_std^2 (J'WJ)^-1.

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
        if self._shared_variance is None:
            return own
        scale = 1.0 if noise_std is None else safe.divide(level, jnp.nanmedian(self.noise_std))
        return {name: _combined(own[name], self._shared_variance[name], scale) for name in own}

    @property
    def better_delay(self) -> Float[Array, ""]:
        """A delay in seconds that would fit the first ten minutes clearly better, or else NaN.

        It is found from the mean curve, with no compartment model, and is only a hint: to use it,
        fit again with `shared=["delay"]`. It is NaN too unless a compartment model was fitted to
        sampled blood with one fixed delay. It has no derivative.
        """
        shape = jax.ShapeDtypeStruct((), self.rss.dtype)
        return self._on_host(Fit._better_delay, shape)

    @property
    def misfit(self) -> Float[Array, ""]:
        """By what share of its peak the model misses the mean curve, if that is far from noise.

        It is the largest mean of the residual over a minute. It is 0 unless the residual is
        serially correlated, and larger than sound scans have it. It is always 0 for `Logan` and
        `SUVR`, which do not predict the curve. It has no derivative.
        """
        return jnp.asarray(self._verdict()[0], self.rss.dtype)

    @property
    def implausible(self) -> dict[str, Bool[Array, ""]]:
        """For "vB" and "delay", whether the median of the fitted values is hard to believe.

        That is a delay of over 30 s either way or a vB above 0.3, by two standard errors; or a vB
        of about 0 together with correlated residuals. A fixed value is never implausible.
        """
        return jax.tree.map(jnp.asarray, self._verdict()[1])

    def _verdict(self) -> tuple[Array, dict[str, Array]]:
        return self._on_host(Fit._evidence, evidence_shapes(len(self.frames)), judge)

    def _on_host(
        self, measure: Callable[["Fit"], Any], shapes: Any, then: Callable = jax.device_put
    ) -> Any:
        """`then(measure(self))`, where `measure` runs in NumPy, under `jit` and `vmap` too."""
        if self.frames.start.ndim > 1:  # a batch of fits, from `jax.vmap`
            return jax.vmap(lambda fit: fit._on_host(measure, shapes, then))(self)
        if not checks.is_traced(self):
            return then(measure(self))
        return then(jax.pure_callback(measure, shapes, constant(self), vmap_method="sequential"))

    def _evidence(self) -> Evidence:
        curve, fitted, weights, places = self._mean_curve()
        if isinstance(self.model, Graphical) and not self.model._predicts:
            fitted = curve
        found = self.free + self.shared
        vb_fixed = "vB" in self._names and "vB" not in found
        residual = measure_residual(curve, fitted, weights, self.frames, vb_fixed=vb_fixed)
        names = [n for n in ("vB", "delay") if n in found and places.size]
        return gather_evidence(residual, {name: self._median(name, places) for name in names})

    def _median(self, name: str, places: np.ndarray) -> tuple[float, float]:
        """A parameter's median over these curves, and roughly the standard error of that."""

        def chosen(array: Array) -> np.ndarray:
            return np.nan_to_num(np.ravel(np.asarray(array))[places].astype(float))

        noise = chosen(self.rss) / np.maximum(chosen(self.residual_dof), 1)
        variance = np.median(chosen(self._std[name]) ** 2 * noise) / len(places)
        if self._shared_variance is not None:
            variance += np.median(chosen(self._shared_variance[name]))
        return float(np.median(chosen(self._params[name]))), float(np.sqrt(max(variance, 0)))

    def _better_delay(self) -> np.ndarray:
        found = np.nan
        has_blood = isinstance(self.model, Model) and "vB" in self._names
        if has_blood and self._one_delay and isinstance(self.input, Blood):
            mean, _, weights, places = self._mean_curve()
            row = places[0] if places.size else 0
            given = {
                n: np.ravel(p)[row] for n, p in self._params.items() if n in ("delay", "dispersion")
            }
            found = better_delay(mean, weights, self.frames, self.input, **given)
        return np.asarray(found, self.rss.dtype)

    def _mean_curve(self) -> _MeanCurve:
        curves, fitted, weights = (
            np.asarray(a).reshape(-1, len(self.frames))
            for a in (self._curves, self._fitted, self.weights)
        )
        places = np.arange(len(curves)) if self._rows is None else np.asarray(self._rows)
        rows = np.flatnonzero(np.isfinite(np.ravel(np.asarray(self.rss))[places]))
        rows = rows[:: len(rows) // 4001 + 1]
        if not rows.size:
            zeros = np.zeros(len(self.frames))
            return _MeanCurve(values=zeros, fitted=zeros, weights=zeros, places=rows)
        weights = np.broadcast_to(
            weights if len(weights) == 1 else weights[places[rows]], curves[rows].shape
        )
        # Curves with missing frames would put steps into the mean.
        counts = np.sum(weights > 0, axis=1)
        used = weights[np.argmax(counts)] > 0
        whole = (weights[:, used] > 0).all(axis=1)
        values, fitted, weights = (
            np.where(used, a.mean(axis=0, dtype=float), 0)
            for a in (np.where(used, curves[rows[whole]], 0), fitted[rows[whole]], weights[whole])
        )
        return _MeanCurve(values, fitted, weights, places[rows])

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of `params`; empty for a pure number or an unknown unit."""
        return units_of(self.model, self.input, self._names)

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
    variance = jnp.where(known, own, 0) ** 2 + scale**2 * jnp.where(known, shared, 0)
    return jnp.where(known, safe.sqrt(jnp.maximum(variance, 0)), jnp.nan)


def units_of(model: Analysis, input: Input, names: tuple[str, ...]) -> dict[str, str]:
    """The unit of each named parameter. A reference tissue in place of blood changes Patlak's."""
    units = {**model.units}
    if isinstance(input, Reference):
        units |= {"Ki": "1/min", "V0": ""}
    return {name: units.get(name, "") for name in names}
