"""Tables 1 and 2 of Neumaier (1998), and a rule's error beside the best strength's.

The tables compare the 25 merit functions `Merit(r=r, s=s)`, with r and s in 0, 0.5, ..., 2, on
problems whose best strength is 1. A problem's squared singular values fall from 10^e1 to 10^-e2,
with each of e1 and e2 in 1, 2, 4, 8, 16 and 32. They need float64.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from invjax._core import checks
from invjax.regularization import regularize
from invjax.rules import Merit

__all__ = ["error_ratios", "gold_medals", "simulate", "table_gaps"]

Decay = Literal["exponential", "algebraic"]
Offsets = Int[np.ndarray, "36 25 draws"]

EXPONENTS = (1, 2, 4, 8, 16, 32)
PAIRS = list(itertools.product((0, 0.5, 1, 1.5, 2), repeat=2))
# The paper's Table 1, in percent, under the true decay: its two labels are interchanged.
# Zeros at the end of a row are left out.
PRINTED: dict[tuple[int, Decay], str] = {
    (50, "exponential"): "2 0 0 2 7 14; 0 0 0 0 1 1; 0; 2 1; 5; 10 1",
    (50, "algebraic"): "4 12 16 22 21 16; 0 0 3 6 10 17; 0 0 0 0 4 16; 0 0 0 0 1 2; 0; 1",
    (500, "exponential"): "0 0 0 0 0 1; 0; 0; 0; 0; 0",
    (500, "algebraic"): "0 1 10 18 14 17; 0 0 0 3 7 17; 0 0 0 0 1 1; 0; 0; 0",
}
_NOISE_LEVELS = (0.001, 0.01, 0.05)


@dataclasses.dataclass
class _DiagonalTrial:
    """What `Merit` reads of a Tikhonov fit. Over 64 decades no SVD could find the spectrum."""

    signal: Array  # the squared singular values
    data: Array
    strength: Array
    null_dim: int = 0
    has_likelihood: bool = True
    known_variance: None = None

    def _of_factors(self, function: Callable[[Array, Array], Array]) -> Array:
        total = self.signal + self.strength
        return function(self.signal / total, self.strength / total)

    def form(self, function: Callable[[Array, Array], Array]) -> Array:
        return jnp.sum(self._of_factors(function) * self.data**2)

    def trace(self, function: Callable[[Array, Array], Array]) -> Array:
        return jnp.sum(self._of_factors(function))

    observations = property(lambda self: self.data.size)
    objective = property(lambda self: self.form(lambda _, left: left))
    log_det = property(lambda self: self.trace(lambda _, left: -jnp.log(left)))
    log_variance_ratio = property(lambda self: jnp.log(self.strength))


@jax.jit
def _offsets(signal: Array, data: Float[Array, "draws n"]) -> Int[Array, "25 draws"]:
    tenths = jnp.arange(-20, 21)

    def best(pair: Array, draw: Array) -> Array:
        rule: Any = Merit(r=pair[0], s=pair[1])
        merit = jax.vmap(lambda strength: rule._merit(_DiagonalTrial(signal, draw, strength)))
        return jnp.abs(tenths[jnp.argmin(merit(10 ** (tenths / 10)))])

    return jax.lax.map(lambda pair: jax.vmap(best, (None, 0))(pair, data), jnp.array(PAIRS))


def simulate(n: int, decay: Decay, draws: int) -> Offsets:
    """The experiment behind both tables.

    Args:
        n: the number of singular values.
        decay: how they fall: `"exponential"` or `"algebraic"`.
        draws: of the data, for each problem.

    Returns:
        For each (e1, e2), each (r, s) and each draw, by how many tenths of a decade the chosen
            strength is off. The paper's grid ends at 20.

    Raises:
        ValueError: if JAX's x64 mode is off.
    """
    checks.check_choice(decay, ("exponential", "algebraic"), "decay")
    if checks.default_float() != np.float64:
        raise ValueError('This needs float64: call jax.config.update("jax_enable_x64", True).')
    rng, k = np.random.default_rng(0), np.arange(1, checks.as_count(n, "n", minimum=2) + 1)
    u = (k - 1) / (n - 1) if decay == "exponential" else np.log(k) / np.log(n)
    signals = [10.0 ** (e1 - (e1 + e2) * u) for e1, e2 in itertools.product(EXPONENTS, repeat=2)]
    found = [_offsets(s, np.sqrt(s + 1) * rng.standard_normal((draws, n))) for s in signals]
    return np.array(found)


def table_gaps(n: int, decay: Decay, found: Offsets) -> Float[np.ndarray, " 36"]:
    """Compare with Table 1. A draw fails if every merit function is more than a decade off.

    Args:
        n: 50 or 500.
        decay: as for `simulate`.
        found: what `simulate` gave for them.

    Returns:
        For each (e1, e2), the failure rate less the printed one, in percentage points.
    """
    rows = [np.array(row.split(), float) for row in PRINTED[n, decay].split(";")]
    printed = np.concatenate([np.pad(row, (0, 6 - len(row))) for row in rows])
    return 100 * np.mean(found.min(axis=1) > 10, axis=1) - printed


def gold_medals(found: Offsets) -> Int[np.ndarray, " 25"]:
    """The counts of Table 2.

    Args:
        found: what `simulate` gave.

    Returns:
        For each (r, s), in how many of the draws that did not fail it was among the closest.
    """
    closest = found.min(axis=1, keepdims=True)
    return np.sum((found == closest) & (closest <= 10), axis=(0, 2))


def error_ratios(
    pairs: Sequence[tuple[np.ndarray, np.ndarray]], rule: Any, *, draws: int = 200, seed: int = 0
) -> Float[np.ndarray, " all_draws"]:
    """How much a rule loses by not knowing the truth, at noise of 0.1, 1 and 5 %.

    Args:
        pairs: for each problem, its matrix and its true solution.
        rule: the `strength` of `regularize`, or None for its default.
        draws: of the noise, at each level.
        seed: of the noise.

    Returns:
        For each draw, the error in x over the least that any Tikhonov strength gives.
    """
    rng, ratios = np.random.default_rng(seed), []
    for A, x in pairs:
        deviation = np.repeat(_NOISE_LEVELS, draws) * np.sqrt(np.mean((A @ x) ** 2))
        y = A @ x + deviation[:, None] * rng.standard_normal((len(deviation), len(A)))
        errors = np.linalg.norm(np.asarray(_solutions(A, y, rule)) - x, axis=1)
        ratios.append(errors / _least_tikhonov_error(A, x, y))
    return np.concatenate(ratios)


@eqx.filter_jit
def _solutions(A: Any, draws: Any, rule: Any) -> Array:
    return jax.vmap(lambda y: regularize(A, y, strength=rule).x)(draws)


def _least_tikhonov_error(A: np.ndarray, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
    U, values, Vt = np.linalg.svd(A, full_matrices=False)
    strengths = values[0] ** 2 * np.geomspace(1e-16, 1e2, 721)
    gains, c = values / (values**2 + strengths[:, None]), draws @ U
    squares = c**2 @ (gains**2).T - 2 * (c * (Vt @ x)) @ gains.T + x @ x
    return np.sqrt(squares.min(axis=1))
