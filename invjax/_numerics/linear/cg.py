"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics import safe

LinearMap = Callable[[Array], Array]


class CGResult(NamedTuple):
    """The last good iterate, b - M x there, the products taken, and a `Status`."""

    x: Float[Array, "..."]
    residual: Float[Array, "..."]
    steps: Int[Array, ""]
    code: Int[Array, ""]


def on_free(matvec: LinearMap, free: Bool[Array, "..."]) -> LinearMap:
    """The map restricted to the free unknowns, and 0 on the others."""
    return lambda v: jnp.where(free, matvec(jnp.where(free, v, 0)), 0)


def cg(
    matvec: LinearMap,
    b: Float[Array, "..."],
    *,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    precondition: LinearMap | None = None,
) -> CGResult:
    """Solve M x = b from zero until |b - M x| <= rtol |b|, for a symmetric positive definite M.

    `precondition` applies an approximate inverse of M. The solve ends early, with a status, along
    a direction whose curvature is negative or is lost in rounding. It has no reverse mode: wrap it
    in `jax.lax.custom_linear_solve`.
    """
    unit = safe.magnitude(b)
    b = b / unit
    target = rtol**2 * jnp.vdot(b, b)
    eps = float(jnp.finfo(b.dtype).eps)

    def status(residual: Array, steps: Array, *failures: tuple[Array, Status]) -> Array:
        size = jnp.vdot(residual, residual)
        return first_status(
            *failures,
            (~jnp.isfinite(size), Status.BREAKDOWN),
            (size <= target, Status.SUCCESS),
            (steps >= max_steps, Status.LINEAR_SOLVE_FAILED),
            otherwise=RUNNING,
        )

    def step(carry: tuple) -> tuple:
        (x, r, steps, _), p, old_rz, old_length, stiffest = carry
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
        return CGResult(x, r, steps + 1, code), p, rz, length, stiffest

    zeros, zero, steps = jnp.zeros_like(b), jnp.zeros((), b.dtype), jnp.int32(0)
    start = CGResult(zeros, b, steps, status(b, steps)), zeros, zero + jnp.inf, zero, zero
    result = jax.lax.while_loop(lambda carry: carry[0].code == RUNNING, step, start)[0]
    return result._replace(x=unit * result.x, residual=unit * result.residual)
