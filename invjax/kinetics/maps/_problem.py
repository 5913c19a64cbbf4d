"""The maps as one problem for `regularize`."""

from typing import Any, NamedTuple

from jaxtyping import Array, PRNGKeyArray

from invjax.kinetics.maps._penalty import on_maps
from invjax.kinetics.maps._tracer import Data, Tracer
from invjax.noise import Poisson
from invjax.penalties import Penalty
from invjax.regularization import Fit, regularize


class Problem(NamedTuple):
    """The deviance of all the frames, plus a penalty on each map."""

    tracer: Tracer
    data: Data
    penalties: tuple[Penalty, ...]
    max_steps: int | None
    key: PRNGKeyArray

    def solve(self, strength: Any, start: Array) -> Fit:
        """The fit, whose x is the stack of the scaled maps."""
        tracer, data, known = self.tracer, self.data, self.tracer.known_counts()
        return regularize(
            tracer.model(),
            data.counts,
            strength=strength,
            penalty=on_maps(self.penalties, tracer.scales, tracer.A.in_shape),
            weights=data.weights,
            noise=Poisson(),
            background=data.background if known is None else data.background + known,
            lower=tracer.scaled(tracer.lower),
            upper=None if tracer.upper is None else tracer.scaled(tracer.upper),
            x0=start,
            max_steps=self.max_steps,
            key=self.key,
        )
