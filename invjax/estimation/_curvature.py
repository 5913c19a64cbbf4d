"""The Hessian at a solution: whether it is positive definite, and solves with it.

Everything here runs on constants. Derivatives come from `free_solver` and `implicit_solution`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from invjax._core.status import Status, first_status
from invjax._numerics.linear import dense, probes
from invjax._numerics.linear.cg import CGResult, LinearMap, cg, on_free
from invjax._numerics.linear.covariance import least_squares_covariance
from invjax.estimation._preconditioner import precondition
from invjax.estimation._problem import Problem


def inverse_hessian(x: Array, problem: Problem, free: Array, rtol: float = 0.0) -> LinearMap:
    """b -> H^-1 b on the free set. A solve that fails gives NaN."""
    if problem.dense:
        return _factored(x, problem, free)[0]
    solve = _iterative(x, problem, free, max(rtol, float(jnp.finfo(x.dtype).eps) ** 0.7))

    def inverse(b: Array) -> Array:
        result = solve(b)
        return jnp.where(result.code == int(Status.SUCCESS), result.x, jnp.nan)

    return inverse


def hessian_status(x: Array, problem: Problem, free: Bool[Array, " n"]) -> Int[Array, ""]:
    """Whether the Hessian on the free set is positive definite."""
    if problem.dense:
        return _factored(x, problem, free)[1]
    # A random vector has a part of about n**-0.5 along any direction. CG cannot remove that part
    # along a direction of zero or negative curvature without noticing.
    noise = probes.draw(jax.random.key(1), 1, x.shape, x.dtype, "gaussian")[0]
    return _iterative(x, problem, free, 0.01 / len(x) ** 0.5)(jnp.where(free, noise, 0)).code


def _iterative(x: Array, problem: Problem, free: Array, rtol: float) -> Callable[[Array], CGResult]:
    hessian, (_, inverse) = problem.hessian(x), precondition(problem, x)
    hessian, inverse, steps = on_free(hessian, free), on_free(inverse, free), max(1000, 4 * len(x))
    return lambda b: cg(hessian, b, rtol=rtol, max_steps=steps, precondition=inverse)


def _factored(x: Array, problem: Problem, free: Array) -> tuple[LinearMap, Array]:
    """Factor H = G^-1 M G^-T, with G chosen so that M is near the identity whatever the units."""
    n, eps = len(x), float(jnp.finfo(x.dtype).eps)
    identity = jnp.eye(n, dtype=x.dtype)
    if problem.least_squares:
        # H = J'J + sum(r Hessian(r)). Taking G from J does not square its condition number.
        fit = least_squares_covariance(jax.jacfwd(problem.residual)(x), free)
        root, determined = fit.root, fit.determined.all()
        middle = identity
        if problem.offset is None:
            residual = problem.residual(x)
            rest = jax.hessian(lambda x: jnp.sum(residual * problem.residual(x)))(x)
            middle += dense.product(dense.product(root, dense.restrict(rest, free)), root.T)
    else:
        hessian = dense.restrict(jax.jacfwd(problem.gradient)(x), free)
        lengths = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
        lengths = jnp.where(lengths > 0, lengths, 1)
        root, determined = jnp.diag(1 / lengths), jnp.array(True)
        middle = hessian / lengths[:, None] / lengths[None, :]

    def definite(shift: float) -> Array:
        return jnp.isfinite(dense.cholesky(middle + shift * identity)).all()

    # x is known to about eps**0.8, and so a smaller eigenvalue cannot be told from zero.
    code = first_status(
        (~determined, Status.SINGULAR_HESSIAN),
        (definite(-(eps**0.7)), Status.SUCCESS),
        (definite(eps**0.5) | ~jnp.isfinite(middle).all(), Status.SINGULAR_HESSIAN),
        otherwise=Status.INDEFINITE_HESSIAN,
    )
    half = dense.solve_lower(dense.cholesky(middle), root)
    return lambda b: dense.product(half.T, dense.product(half, b[:, None]))[:, 0], code
