"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import safe
from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.linear import probes

LinearMap = Callable[[Array], Array]


class CGResult(NamedTuple):
    """The last good iterate, b - M x there, the products taken, and a `Status`."""

    x: Float[Array, "..."]
    residual: Float[Array, "..."]
    steps: Int[Array, ""]
    code: Int[Array, ""]
    # The least curvature met, which estimates the least eigenvalue of the preconditioned M.
    softest: Float[Array, ""]


def on_free(matvec: LinearMap, free: Bool[Array, "..."]) -> LinearMap:
    """The map restricted to the free unknowns, and 0 on the others."""
    return lambda v: jnp.where(free, matvec(jnp.where(free, v, 0)), 0)


def curvature_probe(lengths: Array, free: Bool[Array, " n"]) -> tuple[Array, float]:
    """A right-hand side and an `rtol` with which `cg` tests whether M is positive definite.

    A random vector has a part of about n**-0.5 along any direction. CG cannot remove that part
    along a direction of zero or negative curvature without noticing.
    """
    noise = lengths * probes.irregular(len(lengths), lengths.dtype)
    return jnp.where(free, noise, 0), 0.01 / len(lengths) ** 0.5


def cg(
    matvec: LinearMap,
    b: Float[Array, "..."],
    *,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    precondition: LinearMap | None = None,
    lengths: Array | None = None,
) -> CGResult:
    """Solve M x = b from zero until |b - M x| <= rtol |b|, for a symmetric positive definite M.

    `precondition` applies an approximate inverse of M. Both norms are taken after dividing by
    `lengths`: with the root of M's diagonal, the test does not depend on the units of each unknown.
    The solve ends early, with a status, along a direction whose curvature is negative or is lost
    in rounding. It has no reverse mode: wrap it in `jax.lax.custom_linear_solve`.
    """
    weights = 1 if lengths is None else 1 / lengths
    unit = safe.magnitude(weights * b)
    b = b / unit
    target = rtol**2 * jnp.vdot(weights * b, weights * b)
    eps = float(jnp.finfo(b.dtype).eps)

    def status(residual: Array, steps: Array, *failures: tuple[Array, Status]) -> Array:
        size = jnp.vdot(weights * residual, weights * residual)
        return first_status(
            *failures,
            (~jnp.isfinite(size), Status.BREAKDOWN),
            (size <= target, Status.SUCCESS),
            (steps >= max_steps, Status.LINEAR_SOLVE_FAILED),
            otherwise=RUNNING,
        )

    def step(carry: tuple) -> tuple:
        (x, r, steps, _, softest), p, old_rz, old_length, stiffest = carry
        z = r if precondition is None else precondition(r)
        rz = jnp.vdot(r, z)
        beta = rz / old_rz
        p = z + beta * p
        q = matvec(p)
        # The Rayleigh quotient of p in the preconditioner's norm, whose square is `length`.
        curvature, length = jnp.vdot(p, q), rz + beta**2 * old_length
        quotient = curvature / length
        stiffest = jnp.maximum(stiffest, quotient)
        good = (rz > 0) & (quotient > 4 * eps * stiffest)
        x = jnp.where(good, x + rz / curvature * p, x)
        r = jnp.where(good, r - rz / curvature * q, r)
        code = status(
            r,
            steps + 1,
            (~jnp.isfinite(curvature), Status.BREAKDOWN),
            (rz <= 0, Status.INDEFINITE_PRECONDITIONER),
            (quotient < -(eps**0.5) * stiffest, Status.INDEFINITE_HESSIAN),
            (~good, Status.SINGULAR_HESSIAN),
        )
        return (
            CGResult(x, r, steps + 1, code, jnp.minimum(softest, quotient)),
            p,
            rz,
            length,
            stiffest,
        )

    zeros, zero, steps = jnp.zeros_like(b), jnp.zeros((), b.dtype), jnp.int32(0)
    start = (
        CGResult(zeros, b, steps, status(b, steps), zero + jnp.inf),
        zeros,
        zero + jnp.inf,
        zero,
        zero,
    )
    result = jax.lax.while_loop(lambda carry: carry[0].code == RUNNING, step, start)[0]
    return result._replace(x=unit * result.x, residual=unit * result.residual)
