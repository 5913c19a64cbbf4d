"""Patlak's equation is linear in its two maps, so only those are projected, and not each frame."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._core.status import Status
from invjax.kinetics.fitting import Options
from invjax.kinetics.inputs import evaluate, measured, undispersed
from invjax.kinetics.maps._decay import Exposure
from invjax.kinetics.maps._tracer import Data, Tracer, balanced_scales
from invjax.kinetics.models import Params
from invjax.operators import Dense, Diagonal, Kronecker, Operator


class PatlakTracer(Tracer):
    """`basis` is what each frame counts for a Ki and a V0 of 1, and `blood` for a vB of 1."""

    basis: Float[Array, "frames 2"]
    blood: Float[Array, " frames"] | None

    def model(self) -> Operator:
        scanner = self.A if self.blood is None else self.A @ Diagonal(1 - self._volume())
        return Kronecker(Dense(self.basis * self.scales[None, :]), scanner)

    def known_counts(self) -> Array | None:
        if self.blood is None:
            return None
        return jnp.tensordot(self.blood, jnp.maximum(self.A @ self._volume(), 0), axes=0)

    def _volume(self) -> Array:
        return jnp.broadcast_to(self.fixed["vB"], self.A.in_shape)


def patlak(
    options: Options, fixed: Params, A: Operator, data: Data, exposure: Exposure, has_blood: bool
) -> PatlakTracer:
    """The tracer. Unless it `has_blood`, the blood in the tissue is a part of V0."""
    parts, zeros = exposure.parts, jnp.zeros(2, data.counts.dtype)
    delay, signals = fixed.get("delay", zeros[0]), options.input._signals(options.frames)
    drive, seen = (undispersed(signal, fixed.get("dispersion")) for signal in signals)
    area, level = evaluate(drive, (parts.mid - delay) / 60)[1], measured(drive, parts, delay)
    basis = exposure.counted(jnp.stack([area, level])).T
    scales = balanced_scales(basis, data)
    # Uniform maps that give about as many counts as there are.
    flat = data.totals(jnp.tensordot(basis @ scales, A @ jnp.ones(A.in_shape, zeros.dtype), axes=0))
    level = safe.divide(jnp.sum(data.counts), jnp.sum(flat))
    return PatlakTracer(
        A=A,
        free=options.free,
        scales=scales,
        fixed=fixed,
        lower=zeros,
        upper=None,
        start=jnp.broadcast_to(level, (2, *A.in_shape)),
        code=jnp.int32(Status.SUCCESS),
        basis=basis,
        blood=exposure.counted(measured(seen, parts, delay)) if has_blood else None,
    )
