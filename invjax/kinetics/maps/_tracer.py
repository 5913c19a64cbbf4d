"""What the kinetic models have in common when they are fitted to counts."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from invjax._core import safe
from invjax.kinetics.models import Params
from invjax.operators import Operator


class Data(NamedTuple):
    """The frames that the model describes. A weight of 0 marks a missing count."""

    counts: Float[Array, "frames ..."]
    background: Float[Array, "frames ..."]
    weights: Float[Array, "frames ..."]

    def totals(self, values: Array) -> Float[Array, " frames"]:
        """Each frame's sum over the bins that are not missing."""
        return jnp.sum(values, axis=tuple(range(1, values.ndim)), where=self.weights > 0)


class Tracer(eqx.Module):
    """From x, the stack of the free maps over their scales, to the mean of the true counts.

    Attributes:
        A: The scanner.
        free: The names of the maps in x.
        scales: A change of each map by its scale alters the counts about equally.
        fixed: The other parameters, each a number or a map.
        lower, upper: The bounds of each free parameter, in its own unit. None stands for none.
        start: Where a search for x begins.
        code: The status of finding that start.
    """

    A: Operator
    free: tuple[str, ...] = eqx.field(static=True)
    scales: Float[Array, " maps"]
    fixed: Params
    lower: Float[Array, " maps"]
    upper: Float[Array, " maps"] | None
    start: Float[Array, "maps ..."]
    code: Int[Array, ""]

    @abc.abstractmethod
    def model(self) -> Any:
        """The operator or the function of x that `regularize` takes."""

    def known_counts(self) -> Float[Array, "frames ..."] | None:
        """The true counts that `model` leaves out, since they do not depend on x."""
        return None

    def params(self, x: Array) -> Params:
        """A map of every parameter, and of any derived quantity."""
        fixed = {name: jnp.broadcast_to(p, x.shape[1:]) for name, p in self.fixed.items()}
        return {name: self.scales[i] * x[i] for i, name in enumerate(self.free)} | fixed

    def scaled(self, values: Float[Array, " maps"]) -> Float[Array, "maps ..."]:
        """One value for each map as an x that broadcasts."""
        return (values / self.scales).reshape(-1, *(1,) * len(self.A.in_shape))


def balanced_scales(slopes: Float[Array, "frames maps"], data: Data) -> Float[Array, " maps"]:
    """Scales that give each map the same Fisher information, from the slopes of a typical curve.

    The frames' totals stand for their variances. Only the ratios of the scales matter.
    """
    totals = data.totals(data.counts)
    weighted = safe.divide(slopes, safe.sqrt(totals / safe.magnitude(totals))[:, None])
    lengths = jnp.stack([safe.norm(column) for column in weighted.T])
    return safe.magnitude(lengths) / jnp.where(lengths > 0, lengths, safe.magnitude(lengths))
