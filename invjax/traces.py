"""Traces from random probes, and what Santos and De Pierro (2003) prove about them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from invjax._core import checks, safe
from invjax._core.batching import chunked_map
from invjax._core.compiling import jit
from invjax._numerics.linear.probes import DISTRIBUTIONS, Distribution, apart, draw, mean_with_error
from invjax.operators import Operator, as_real_operator

__all__ = ["Estimate", "estimate", "gcv_loss_bound", "probe_std"]


class Estimate(NamedTuple):
    """A random estimate and its standard error.

    Attributes:
        value: the mean over the probes.
        error: its standard error, which is NaN for one probe.
    """

    value: Float[Array, ""]
    error: Float[Array, ""]


def estimate(
    B: Any,
    *,
    probes: int = 32,
    distribution: Distribution = "rademacher",
    key: PRNGKeyArray | None = None,
) -> Estimate:
    """The trace of a square matrix or operator, symmetric or not, as the mean of `w'Bw`.

    Args:
        B: a square matrix or operator.
        probes: how many random vectors w to draw.
        distribution: of the probes: `"rademacher"` (entries of +-1), `"gaussian"`, or
            `"normalized"` (Gaussian, scaled to `w'w = n`). All are unbiased.
        key: draws them. The default is a fixed key.

    Returns:
        An `Estimate`. Its value and its standard error are both differentiable in B.

    Raises:
        ValueError: if B is not square.
    """
    checks.check_choice(distribution, DISTRIBUTIONS, "distribution")
    return _estimate(
        _square(B), checks.as_count(probes, "probes"), distribution, checks.as_key(key)
    )


@jit
def _estimate(B: Operator, count: int, distribution: Distribution, key: PRNGKeyArray) -> Estimate:
    def sample(key: PRNGKeyArray) -> Array:
        w = draw(key, 1, B.in_shape, checks.working_dtype(B), distribution)[0]
        return jnp.vdot(w, B.apply(w))

    return Estimate(*mean_with_error(chunked_map(sample, jax.random.split(apart(key), count), 32)))


def probe_std(B: Any, *, distribution: Distribution = "rademacher") -> Float[Array, ""]:
    """The exact standard deviation of one probe's estimate. It forms B, so B must be small.

    With `s = tr(BB') + tr(B^2)` the variance is s for a Gaussian probe (eq. 4.3),
    `(n s - 2 tr(B)^2) / (n + 2)` for a normalized one (eq. 4.9, times n^2), and
    `s - 2 sum(diag(B)^2)` for a Rademacher one. The normalized deviation is at most
    `2 n |B| / sqrt(n + 2)` (eq. 4.13).

    Args:
        B: a square matrix or operator.
        distribution: as for `estimate`.

    Returns:
        The deviation for one probe. For several, divide it by the square root of their number.
    """
    checks.check_choice(distribution, DISTRIBUTIONS, "distribution")
    matrix = _square(B).to_dense()
    n, part = len(matrix), (matrix + matrix.T) / 2
    # Each variance is twice a sum of squares, and in that form nothing cancels.
    if distribution == "rademacher":
        part -= jnp.diag(jnp.diag(part))
    elif distribution == "normalized":
        part = (part - jnp.trace(part) / n * jnp.eye(n, dtype=part.dtype)) * (n / (n + 2)) ** 0.5
    return 2**0.5 * safe.norm(part)


def gcv_loss_bound(
    *, best: tuple[ArrayLike, ArrayLike], chosen: tuple[ArrayLike, ArrayLike], observations: int
) -> Float[Array, "..."]:
    """Theorem 1: a bound on the expected error in `A x` at GCV's choice over the least possible.

    Args:
        best: `(tr(P), tr(P'P))` at the step with the least expected error. P is the linear part of
            the map from y to `A x`.
        chosen: the same at the step with the least expected GCV function.
        observations: the number of data.

    Returns:
        The bound, which is infinite where the theorem says nothing.
    """
    m = checks.as_count(observations, "observations")

    def h(traces: tuple[ArrayLike, ArrayLike], name: str) -> Array:
        first, second = (checks.as_real(trace, name) / m for trace in traces)
        return (safe.divide(first**2, second) + 2 * jnp.abs(first) + first**2) / (1 - first) ** 2

    room = 1 - h(chosen, "chosen")
    return jnp.where(room > 0, (1 + h(best, "best")) / room, jnp.inf)


def _square(B: Any) -> Operator:
    operator = as_real_operator(B, name="B")
    if operator.in_size != operator.out_size:
        raise ValueError(f"B must be square to have a trace, but is {operator}.")
    return operator
