"""The normalized cumulative periodogram."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import checks, safe
from invjax.rules._base import Minimum, Progress, StoppingRule, Verdict
from invjax.rules._strength import Scalar, StrengthRule, Trial

_SHORTEST_SIGNAL = 8


class Periodogram(StoppingRule, StrengthRule):
    """Choose the fit whose residual looks most like white noise. It needs no noise level.

    The criterion is the root-mean-square distance between the residual's normalized cumulative
    periodogram and the straight line of white noise (Hansen, Kilmer and Kjeldsen 2006). Spectra
    are taken along the last axis and added over the others, so the data must be in their natural
    order: for a sinogram, (views, detectors).

    Args:
        patience: for how many steps a minimum must stand before `iterate` stops, as for `GCV`.
    """

    patience: int | None = eqx.field(static=True)

    needs = ("residual",)
    _within_spectrum = True

    def __init__(self, *, patience: int | None = None) -> None:
        self.patience = None if patience is None else checks.as_count(patience, "patience")

    def _judge(self, memory: Minimum, progress: Progress) -> tuple[Minimum, Verdict]:
        return memory.judge(distance_from_white(progress.residual), progress, self.patience)

    def _probes(self) -> None:
        self._refuse_stopping_options("patience")

    def _merit(self, trial: Trial) -> Scalar:
        return distance_from_white(trial.residual)


def distance_from_white(residual: Float[Array, "..."]) -> Float[Array, ""]:
    """How far the residual's cumulative periodogram is from a straight line; 0 for no residual."""
    if residual.size < _SHORTEST_SIGNAL:
        raise ValueError(
            f"Periodogram needs {_SHORTEST_SIGNAL} data or more, not {residual.size}. Use GCV."
        )
    length = residual.shape[-1] if residual.shape[-1] >= _SHORTEST_SIGNAL else residual.size
    spectra = jnp.fft.rfft(residual.reshape(-1, length) / safe.magnitude(residual))
    cumulative = jnp.cumsum(jnp.sum(spectra.real**2 + spectra.imag**2, axis=0))
    white = jnp.arange(1, cumulative.size + 1, dtype=residual.dtype) / cumulative.size
    gap = safe.divide(cumulative - cumulative[-1] * white, cumulative[-1])
    return safe.sqrt(jnp.mean(gap**2))
