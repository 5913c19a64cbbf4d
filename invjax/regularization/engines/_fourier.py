"""The spectral engine for periodic convolutions: a Wiener filter (Neumaier 1998, section 9)."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from invjax.operators import fourier_power, fourier_symbol
from invjax.regularization._filters import Filter
from invjax.regularization._system import Strengths, System
from invjax.regularization.engines.common._engine import Band
from invjax.regularization.engines.common._spectrum import FilteredTrial, Spectral, Spectrum


def is_periodic(system: System) -> bool:
    """Whether one FFT makes A and every penalty diagonal."""

    def symbols(system: System) -> list[Array | None]:
        powers = [fourier_power(J, system.dtype) for J in system.penalties]
        return [fourier_symbol(system.A, system.dtype), *powers]

    same = all(J.in_shape == system.A.in_shape for J in system.penalties)
    return same and None not in eqx.filter_eval_shape(symbols, system)


class Fourier(Spectral):
    """The FFT makes every operator diagonal, whatever its kernel, so plain autodiff is right.

    `powers` holds the eigenvalues of each J_i'J_i, and `back_projection` the transform of A'y.
    """

    powers: Float[Array, "penalties k"] = eqx.field(default=None)
    back_projection: Complex[Array, "..."] = eqx.field(default=None)

    name = "spectral"

    def prepare(self, system: System) -> Self:
        signal, roughness, _, multiplicity = self.attach(system).spectrum
        free = roughness == 0
        singular = jnp.any(free & (signal <= (30 * system.eps) ** 2 * signal.max()))
        null_dim = jnp.sum(multiplicity, where=free)
        return dataclasses.replace(self, null_dim=null_dim, singular=singular)

    def attach(self, system: System, depth: int = 0) -> Self:
        symbol, data = fourier_symbol(system.A, system.dtype), jnp.fft.rfftn(system.y)
        assert symbol is not None
        signal = (symbol.real**2 + symbol.imag**2).ravel()
        powers = [fourier_power(J, system.dtype) for J in system.penalties] or [signal * 0 + 1]
        stacked = jnp.stack([jnp.ravel(power) for power in powers if power is not None])
        rounding = (4 * system.eps) ** 2 * stacked.max(axis=1, keepdims=True)
        stacked = jnp.where(stacked > rounding, stacked, 0)
        # The real FFT leaves out the mirror image of each frequency that has one.
        length = system.y.shape[-1]
        twins = np.where(2 * np.arange(length // 2 + 1) % length == 0, 1, 2).astype(system.dtype)
        multiplicity = jnp.broadcast_to(twins, data.shape).ravel()
        energy = multiplicity * (data.real**2 + data.imag**2).ravel() / system.y.size
        return dataclasses.replace(
            super().attach(system, depth),
            spectrum=Spectrum(signal, stacked.sum(axis=0), energy, multiplicity),
            powers=stacked,
            back_projection=jnp.conj(symbol) * data,
        )

    def detach(self) -> Self:
        return type(self)(null_dim=self.null_dim, singular=self.singular)

    def trial(self, strengths: Strengths, method: Filter) -> FilteredTrial:
        if len(strengths) == 1:
            return super().trial(strengths, method)
        spectrum = self.spectrum._replace(roughness=strengths @ self.powers)
        engine = dataclasses.replace(self, spectrum=spectrum)
        return FilteredTrial(engine, jnp.ones_like(strengths[0]), method)

    def filtered(self, trial: FilteredTrial) -> Array:
        gain = trial.gain(*self.spectrum[:2]).reshape(self.back_projection.shape)
        spectrum = jax.lax.complex(gain, jnp.zeros_like(gain)) * self.back_projection
        shape = self.system.y.shape
        return jnp.fft.irfftn(spectrum, shape, tuple(range(len(shape)))).ravel()

    def lag_weights(self) -> Array:
        axis, shape = self.system.series_axis, self.back_projection.shape
        length = self.system.y.shape[axis]
        wave = 2 * np.cos(2 * np.pi * np.arange(shape[axis]) / length).astype(self.system.dtype)
        lag = jax.lax.broadcast_in_dim(wave, shape, (axis,)).ravel()
        # The first and the last datum are not neighbours.
        return (1 - 1 / length) * self.spectrum.multiplicity[None] * jnp.stack([lag, lag**2])

    def unseen(self) -> Array:
        """None is, since every unknown has the same column but for a shift."""
        return jnp.zeros(self.system.unknowns, bool)

    def variance(self, strengths: Strengths, method: Filter, band: Band) -> Array:
        trial, n = self.trial(strengths, method), self.system.unknowns
        return jnp.full(n, trial.engine.trace(trial.variance(band), trial.strength) / n)
