"""The deviation of a fit that is not linear in its data, by solving again for simulated data.

The frequentist deviation is the scatter of fits to new data about the fitted values. The posterior
one perturbs the data and what each quadratic penalty pulls towards, and solves within the bounds
(randomize-then-optimize; Bardsley, Solonen, Haario and Laine 2014).
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from invjax._core.compiling import jit
from invjax._core.status import Status
from invjax._numerics import safe
from invjax._numerics.linear import dense
from invjax._numerics.linear.probes import apart
from invjax._numerics.proximal.problem import Effort, Point
from invjax.regularization._fit import Request
from invjax.regularization._system import Strengths
from invjax.regularization.general import _linearized
from invjax.regularization.general._trial import Work

# The default numbers of samples: up to so many unknowns, so many; and above that, the last.
_SMALL, _MANY_SAMPLES, _FEW_SAMPLES = 1000, 200, 32
# If a greater share of the solves fails, the rest are no fair sample.
_MOST_FAILURES = 0.05


@jit
def std(
    work: Work, strengths: Strengths, point: Point, effort: Effort, request: Request
) -> tuple[Array, Array]:
    """The deviation of each unknown in the user's units, and its standard error from sampling."""
    problem, x, posterior = work.problem, point.x, request.kind == "posterior"
    assert request.noise_std is not None
    noise_std = request.noise_std / problem.y_unit
    centre = problem.y if posterior else problem.mean(x)
    count = request.probes or (_MANY_SAMPLES if x.size <= _SMALL else _FEW_SAMPLES)
    # The strength suits the mean roughness of x, but x is rough only where it is off its bounds.
    roughness = jnp.sqrt(x.size / jnp.maximum(problem.free(x).astype(x.dtype).sum(), 1))
    exact, linear = _linear_part(work, strengths, x, centre, roughness if posterior else None)

    def add(sums: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array], None]:
        first, *others = jax.random.split(key, 1 + len(strengths))
        y, noise = problem.loss.resample(centre, noise_std, first)
        posed, pulls = problem.with_data(y), []
        if posterior:
            for term, key in zip(problem.terms, others, strict=True):
                shape = jax.eval_shape(term.transform, x).shape
                pulls.append(jax.random.normal(key, shape, jnp.float32).astype(x.dtype))
            sizes = noise_std * safe.divide(roughness, jnp.sqrt(strengths))
            pairs = enumerate(zip(problem.terms, pulls, strict=True))
            terms = tuple(dataclasses.replace(g, target=sizes[i] * pull) for i, (g, pull) in pairs)
            posed = dataclasses.replace(posed, terms=terms)
        found = work.solver.minimise(posed, strengths, point, effort)
        a, b = safe.divide(found.x - x, noise_std), linear(noise, pulls)
        solved = found.code == int(Status.SUCCESS)
        powers = jnp.where(solved, jnp.stack([a, a**2, a**3, a**4, b, b**2, a * b]), 0)
        return (sums[0] + solved.astype(x.dtype), sums[1] + powers), None

    nothing = jnp.zeros((), x.dtype), jnp.zeros((7, *x.shape), x.dtype)
    (used, sums), _ = jax.lax.scan(add, nothing, jax.random.split(apart(request.key), count))
    a, aa, aaa, aaaa, b, bb, ab = sums / used
    if not posterior:  # The scatter is about the samples' own mean.
        aaaa += -4 * a * aaa + 6 * a**2 * aa - 3 * a**4
        aa, bb, ab = (v * used / (used - 1) for v in (aa - a**2, bb - b**2, ab - a * b))
    aa = jnp.maximum(aa, 0)
    # As far as the fit is linear, the samples err as those of the linearized fit are seen to.
    linearity = jnp.clip(safe.divide(ab, aa) * safe.divide(ab, bb), 0, 1)
    deviation = jnp.sqrt(aa * jnp.where(bb > 0, safe.divide(exact, bb), 1) ** linearity)
    spread = jnp.maximum(safe.divide(safe.divide(aaaa, aa), aa) - 1, 0)
    error = deviation / 2 * jnp.sqrt(spread * (1 - linearity**2) / used)
    unit = jnp.where(used >= (1 - _MOST_FAILURES) * count, noise_std * problem.x_unit, jnp.nan)
    return unit * deviation, unit * error


def _linear_part(
    work: Work, strengths: Strengths, x: Array, centre: Array, roughness: Array | None
) -> tuple[Array, Callable[[Array, list[Array]], Array]]:
    """The linearized fit's variance at unit noise, and its response to a sample's noise.

    `roughness` is the size of the pulls, or None if there are none. Both results are 0 unless
    the problem is small enough for matrices.
    """
    problem, solver = work.problem, work.solver
    if not solver.is_dense:
        return jnp.zeros_like(x), lambda noise, pulls: jnp.zeros_like(x)
    free = problem.free(x).ravel()
    data = solver.data_rows(problem.with_data(centre), x)
    matrix = jnp.where(free[None, :], _linearized.stacked(data, solver.penalties, strengths), 0)
    drawn, pulled = jnp.split(matrix, [len(data.rows)])
    drawn = drawn if roughness is None else jnp.concatenate([drawn, roughness * pulled])
    gain = dense.cho_solve(_linearized.factor(matrix, free), drawn.T)

    def respond(noise: Array, pulls: list[Array]) -> Array:
        parts = (
            rows.reduce(v)
            for rows, v in zip((data, *solver.penalties), (noise, *pulls), strict=False)
        )
        return (gain @ jnp.concatenate(list(parts))).reshape(x.shape)

    return jnp.sum(gain**2, axis=1).reshape(x.shape), respond
