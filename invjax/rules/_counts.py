"""What a stopping rule sees of a fit to counts, whose variance is their mean."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._core.formulas import poisson_deviance


class Counts(NamedTuple):
    """The data and their fitted mean, both divided by `Progress.unit`.

    Bins that say nothing of x are 0 in both: those that no pixel reaches, and those of mean 0.
    """

    y: Float[Array, "..."]
    mean: Float[Array, "..."]
    one_count: Float[Array, ""]  # the least step between two data
    leverage: Float[Array, ""] | None = None  # the mean of the diagonal of P, weighted by y

    @property
    def deviance(self) -> Float[Array, ""]:
        """`2 sum(y log(y / mean) - y + mean)`, which stands in for the sum of squares."""
        return jnp.sum(poisson_deviance(self.mean, self.y))

    @property
    def pearson(self) -> Float[Array, "..."]:
        """Each residual over the root of its mean."""
        return safe.divide(self.y - self.mean, jnp.sqrt(self.mean))

    @property
    def dispersion(self) -> Float[Array, ""]:
        """The ratio of variance to mean that the residuals show. For raw counts it is about 1.

        It is a ratio of sums. A mean over the bins would fall with the amount of air in the scan,
        where the counts and their mean are both 0.
        """
        return safe.divide(jnp.sum((self.y - self.mean) ** 2), jnp.sum(self.y))
