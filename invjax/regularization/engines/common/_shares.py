"""How several penalties share the degrees of freedom, without a factorization.

With K the sum of the t_i J_i'J_i and B = A'A + K, the slope of GML's determinant in log t_i is
-t_i tr((K^+ - B^-1) J_i'J_i). For white r and b = sqrt(t_i) J_i'r, that trace is the mean of
b'(K^+ - B^-1) b. This in turn is the least value of Tikhonov's objective for the data A K^+ b.
Computed as that sum of squares, it scatters far less than a difference of two traces would.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from invjax._core import safe
from invjax._numerics.linear.cg import cg
from invjax._numerics.linear.probes import draw
from invjax._numerics.trees import constant
from invjax.operators import Operator
from invjax.regularization._system import Scalar, Strengths


def shares(
    engine: Any,
    strengths: Strengths,
    x: Float[Array, " n"],
    variance: Scalar,
    passed: Float[Array, " n"],
) -> Float[Array, "probes penalties"]:
    """Samples of those traces, by the solves of a `Conjugate` engine.

    `x` is the fit, `variance` that of its noise, and `passed` the fit to white noise.
    """
    system, probing = engine.system, engine.probing
    rtol = probing.loose_rtol / 30

    def penalized(v: Array) -> Array:
        return strengths @ jnp.stack(system.penalty_terms(v))

    def level(v: Array) -> Scalar:
        return safe.divide(v @ penalized(v), v @ v)

    def sides(i: int, J: Operator) -> Array:
        white = draw(jax.random.fold_in(probing.key, i), probing.probes, J.out_shape, system.dtype)
        images = jax.vmap(J.apply_transpose)(white)
        return jnp.sqrt(strengths[i]) * images.reshape(len(white), -1)

    columns = jnp.concatenate([sides(i, J) for i, J in enumerate(system.penalties)])
    # K is too ill-conditioned to invert in full. These steps resolve its eigenvalues down to some
    # hundred times below those of the components that the fit passes.
    spread = constant(level(columns.sum(axis=0)) / level(passed))
    steps = jnp.fmin(100 + 30 * jnp.sqrt(spread), probing.max_steps).astype(jnp.int32)

    def unpenalize(b: Array) -> Array:
        return jax.lax.custom_linear_solve(
            penalized, b, lambda K, b: cg(K, b, rtol=rtol, max_steps=steps).x, symmetric=True
        )

    def least(item: tuple[Array, Array]) -> Scalar:
        b, prior = item
        lost = engine.solve(strengths, engine.solver(strengths, rtol), b)[0]
        return jnp.sum(system.forward(lost) ** 2) + strengths @ system.roughness(prior - lost)

    priors = probing.each(unpenalize, jnp.concatenate([columns, penalized(x)[None]]), system)
    samples = probing.each(least, (columns, priors[:-1]), system).reshape(len(strengths), -1).T
    # The probes miss the smoothest components, which those steps did not reach. There x is itself
    # a draw from the prior, so its own roughness in them stands in for the missing part.
    unresolved = strengths * (system.roughness(x) - system.roughness(priors[-1]))
    return samples + safe.divide(unresolved, variance)[None]
