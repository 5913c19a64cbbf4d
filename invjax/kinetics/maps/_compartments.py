"""A compartment model in every pixel. It is not linear in the maps, so it needs a start."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._core.status import Status, first_status
from invjax._numerics.trees import constant
from invjax.iterative import MLEM, iterate
from invjax.kinetics.fitting import Options, fit
from invjax.kinetics.maps._decay import Exposure
from invjax.kinetics.maps._tracer import Data, Tracer, balanced_scales
from invjax.kinetics.models import Forward, Params, make_forward
from invjax.operators import Operator

# Enough steps of MLEM to show where the body is, and too few to show noise.
_ROUGH_STEPS = 8


class CompartmentTracer(Tracer):
    """`forward` gives one pixel's curve, over the parts of the `exposure` unless that is None."""

    forward: Forward
    exposure: Exposure | None

    def model(self) -> Any:
        return self

    def __call__(self, x: Array) -> Float[Array, "frames ..."]:
        rows = {name: p.ravel() for name, p in Tracer.params(self, x).items() if name != "delay"}
        images = jax.vmap(self.counted, out_axes=1)(rows).reshape(-1, *self.A.in_shape)
        return jax.vmap(self.A.apply)(images)

    def counted(self, p: Params) -> Float[Array, " frames"]:
        """One pixel's activity times seconds, in each frame."""
        return _counted(self.forward, self.exposure, self.fixed, p)

    def params(self, x: Array) -> Params:
        params = super().params(x)
        derived = jax.vmap(self.forward.model.derived)(jax.tree.map(jnp.ravel, params))
        return params | {name: p.reshape(x.shape[1:]) for name, p in derived.items()}


def _counted(forward: Forward, exposure: Exposure | None, fixed: Params, p: Params) -> Array:
    curve = forward(p | {name: fixed[name] for name in fixed.keys() & {"delay"}})
    return curve if exposure is None else exposure.counted(curve)


def compartments(
    options: Options, fixed: Params, A: Operator, data: Data, exposure: Exposure
) -> CompartmentTracer:
    """The tracer. It starts from the kinetics of the whole body, spread over a rough image."""
    model: Any = options.model
    delay = fixed.get("delay", jnp.zeros((), data.counts.dtype))
    forward = make_forward(
        model, options.frames, options.input, delay, fixed.get("dispersion"), over=exposure.parts
    )
    each_part: Exposure | None = exposure
    if (table := forward.table) is not None:
        # A curve is linear in the table, so the parts can be added once for all pixels.
        table = table._replace(rows=exposure.counted(table.rows))
        blood = exposure.counted(forward.blood(delay))
        forward, each_part = forward._replace(table=table, shared_blood=blood), None

    share, typical, code = _whole_body(*constant((options, fixed, A, data, exposure)))
    values = jnp.stack([typical[name] for name in options.free])

    def counted(values: Array) -> Array:
        p = typical | dict(zip(options.free, values, strict=True))
        return _counted(forward, each_part, fixed, p)

    scales = balanced_scales(jax.jacfwd(counted)(values), data)
    lower, upper = (jnp.stack([options.bounds[n][end] for n in options.free]) for end in (0, 1))
    amounts = (model.gain, "vB", "R1")
    start = [
        jnp.clip(values[i] * (share if name in amounts else 1 + 0 * share), lower[i], upper[i])
        / scales[i]
        for i, name in enumerate(options.free)
    ]
    return CompartmentTracer(
        A=A,
        free=options.free,
        scales=scales,
        fixed=fixed,
        lower=lower,
        upper=upper,
        start=jnp.stack(start),
        code=code,
        forward=forward,
        exposure=each_part,
    )


def _whole_body(
    options: Options, fixed: Params, A: Operator, data: Data, exposure: Exposure
) -> tuple[Array, Params, Array]:
    """A rough image over its typical value, the parameters of that value's curve, and a status."""
    seen = data.weights > 0
    counts, background = (jnp.sum(a, axis=0, where=seen) for a in (data.counts, data.background))
    image = iterate(A, counts, MLEM(background=background), max_steps=_ROUGH_STEPS).x
    image /= safe.magnitude(image)
    share = safe.divide(image * jnp.sum(image), jnp.sum(image**2))

    rates = data.totals(jnp.broadcast_to(A @ share, seen.shape)) * exposure.seconds.sum(axis=1)
    curve = safe.divide(data.totals(data.counts - data.background), rates)
    weights = safe.divide(rates / safe.magnitude(rates), safe.sqrt(data.totals(data.counts))) ** 2
    means = {
        name: safe.divide(jnp.sum(p * image), jnp.sum(image)) if p.ndim else p
        for name, p in fixed.items()
    }
    given: dict[str, Any] = {"weights": weights, "fixed": means, "bounds": options.bounds}
    found = fit(options.model, curve, options.frames, options.input, **given)
    # Any other failure leaves a start that may still serve, and the solve judges its own answer.
    code = first_status((found.status == Status.UNIT_MISMATCH, Status.UNIT_MISMATCH))
    return share, means | {name: found.params[name] for name in options.free}, code
