"""The Hessian at a solution: whether it is positive definite, and solves with it.

Everything here runs on constants. Derivatives come from `free_solver` and `implicit_solution`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from invjax._core.status import RUNNING, Status, first_status
from invjax._numerics.linear import dense, probes
from invjax._numerics.linear.cg import CGResult, LinearMap, cg, curvature_probe, on_free
from invjax._numerics.linear.covariance import least_squares_covariance
from invjax._numerics.minimize.levenberg_marquardt import with_jacobian
from invjax._numerics.minimize.newton_cg import ALWAYS_TESTED
from invjax._numerics.minimize.stationarity import Distance
from invjax.estimation._problem import Problem
from invjax.estimation.solving._preconditioner import Learned, learn

# Each of these is a power of eps. x itself is rounded, so an eigenvalue of the scaled
# Hessian below `_RESOLVED` cannot be told from zero by one look at it. A solve with the Hessian
# asks for as many digits. Below `_ACCURATE`, an eigenvalue has lost half of its digits, and no
# care can find one below `_UNRESOLVABLE`.
_ACCURATE, _RESOLVED, _UNRESOLVABLE = 0.5, 0.7, 1.5
# The largest relative error, in the norm of the Hessian, of a solve that is returned as a number.
_TRUSTED = 0.01


# What a solve with the Hessian at an answer needs, kept so that it is found and compiled only once:
# the `root` of a dense Hessian, or the preconditioner of a matrix-free one.
Prepared = Float[Array, "n n"] | Learned


class Factored(NamedTuple):
    """A dense Hessian on the free set: G with G'G = H^-1, and whether there is such a G."""

    root: Float[Array, "n n"]
    code: Int[Array, ""]
    # From the minimum. Its decrement and step mean nothing unless `code` is `SUCCESS`.
    distance: Distance
    # For least squares, the `root` of J'J alone.
    gauss_newton: Float[Array, "n n"] | None


class _Iterative:
    """Conjugate gradients with the Hessian on the free set."""

    def __init__(self, x: Array, problem: Problem, free: Array, learned: Learned) -> None:
        self.lengths, inverse = learned.lengths, learned.inverse(problem)
        self.hessian, self.inverse = on_free(problem.hessian(x), free), on_free(inverse, free)
        self.free, self.eps = free, float(jnp.finfo(x.dtype).eps)

    def run(self, b: Array, rtol: float) -> CGResult:
        steps = max(1000, 4 * len(b))
        return cg(
            self.hessian,
            b,
            rtol=rtol,
            max_steps=steps,
            precondition=self.inverse,
            lengths=self.lengths,
        )

    def status(self) -> Array:
        return self.run(*curvature_probe(self.lengths, self.free)).code

    def solve(self, b: Array, rtol: float, usable: Array | bool = True) -> Array:
        """H^-1 b, or NaN if that cannot be trusted. An `rtol` of 0 asks for all the digits."""
        result = self.run(b, max(rtol, self.eps**_RESOLVED))
        good = result.code == int(Status.SUCCESS)
        if rtol == 0:
            # The residual that CG keeps goes on falling when the true one no longer does.
            unit = jnp.max(jnp.abs(b)) + (~jnp.any(b != 0)).astype(b.dtype)
            b, x = b / unit, result.x / unit
            residual = b - self.hessian(x)
            squared_error = jnp.vdot(residual, self.inverse(residual)) / result.softest
            good &= squared_error <= _TRUSTED**2 * jnp.vdot(b, x)
        return jnp.where(good & usable, result.x, jnp.nan)


def _prepare(x: Array, problem: Problem, free: Array) -> Prepared:
    return factored(x, problem, free).root if problem.dense else learn(problem, x)


def _by_root(root: Array, b: Array) -> Array:
    return dense.product(root.T, dense.product(root, b[:, None]))[:, 0]


def inverse_hessian(
    x: Array, problem: Problem, free: Array, prepared: Prepared | None, rtol: float = 0.0
) -> LinearMap:
    """b -> H^-1 b on the free set, where H has passed its test. A solve that fails gives NaN."""
    prepared = _prepare(x, problem, free) if prepared is None else prepared
    if not isinstance(prepared, Learned):
        return functools.partial(_by_root, prepared)
    return functools.partial(_Iterative(x, problem, free, prepared).solve, rtol=rtol)


def untested_inverse(
    x: Array, problem: Problem, free: Array, prepared: Prepared | None
) -> LinearMap:
    """The same where a matrix-free H may be singular, as after a plain solve.

    CG notices that unless b lies in the range of H, and then returns one of many solutions. So a
    problem of moderate size gets the full test, and a larger one is at least counted.
    """
    prepared = _prepare(x, problem, free) if prepared is None else prepared
    if not isinstance(prepared, Learned):
        return functools.partial(_by_root, prepared)
    solver = _Iterative(x, problem, free, prepared)
    if len(x) <= ALWAYS_TESTED:
        usable = solver.status() == int(Status.SUCCESS)
    else:
        usable = jnp.sum(free) <= (problem.count if problem.least_squares else len(x))
    return functools.partial(solver.solve, rtol=0.0, usable=usable)


def hessian_status(x: Array, problem: Problem, free: Array, learned: Learned) -> Int[Array, ""]:
    """Whether a matrix-free Hessian is positive definite on the free set."""
    return _Iterative(x, problem, free, learned).status()


def factored(x: Array, problem: Problem, free: Array) -> Factored:
    """Factor the Hessian on the free set, in a way that does not depend on the units."""
    factor = _factor_least_squares if problem.least_squares else _factor_objective
    root, code, value, gradient, lengths, gauss_newton = factor(x, problem, free)
    whitened = dense.product(root, jnp.where(free, gradient, 0)[:, None])
    step = dense.product(root.T, whitened)[:, 0]
    distance = Distance(x, lengths, value, jnp.linalg.norm(whitened), step)
    return Factored(root, code, distance, gauss_newton)


def _factor_least_squares(x: Array, problem: Problem, free: Array) -> tuple[Array, ...]:
    """H = J'J + sum(r Hessian(r)). Starting from the QR of J does not square its condition."""
    eps = float(jnp.finfo(x.dtype).eps)
    residual, jacobian = with_jacobian(problem.residual)(x)
    gradient, square = dense.transpose_times(jacobian, residual)
    fit = least_squares_covariance(jacobian, free)
    # In the basis in which J'J is the identity, H is `middle`.
    middle = jnp.eye(len(x), dtype=x.dtype)
    if problem.offset is None:
        if problem.modes.working == "both" or problem.anchor is not None:
            bent = problem.differentiate(lambda x: jnp.sum(residual * problem.residual(x)))
            rest = jax.jacfwd(bent)(x)
        else:
            rest = jax.jacfwd(problem.gradient)(x) - dense.gram(jacobian)
        middle += dense.product(dense.product(fit.root, dense.restrict(rest, free)), fit.root.T)
    code = first_status(
        (jnp.any(fit.independence < 100 * eps), Status.SINGULAR_HESSIAN),
        (~fit.determined.all(), Status.OUT_OF_DIGITS),
        (_definite(middle, -(eps**_RESOLVED)), Status.SUCCESS),
        otherwise=_failure(middle),
    )
    root = dense.solve_lower(dense.cholesky(middle), fit.root)
    return root, code, square / 2, gradient, fit.lengths, fit.root


def _factor_objective(x: Array, problem: Problem, free: Array) -> tuple[Any, ...]:
    """Measure H along the rows of a basis, and whiten the basis by what was found.

    One pass is enough for a well-conditioned H. Otherwise its small eigenvalues drown in the
    rounding of its entries, as when a line is fitted against calendar years. A second pass, along
    the whitened basis, measures them directly. A third, a rounding error away from x, tells them
    from the accidental curvature of a valley whose floor is flat.
    """
    n, eps = len(x), float(jnp.finfo(x.dtype).eps)

    def one_pass(carry: tuple) -> tuple:
        count, basis, _, doubtful, first = carry
        nudge = 8 * eps * jnp.linalg.norm(first[2] * x) * probes.irregular(n, x.dtype)
        at = x + jnp.where((count == 2) & free, dense.product(basis.T, nudge[:, None])[:, 0], 0)
        (value, gradient), along = jax.linearize(problem.value_and_gradient, at)
        products = jax.vmap(lambda v: along(v)[1])(basis)
        matrix = dense.product(basis, products.T)
        diagonal = jnp.abs(jnp.diagonal(matrix))
        first = jax.tree.map(
            functools.partial(jnp.where, count == 0), (value, gradient, jnp.sqrt(diagonal)), first
        )
        lengths = jnp.where(free & (diagonal > 0), jnp.sqrt(diagonal), 1)
        matrix = dense.restrict(matrix, free) / lengths[:, None] / lengths[None, :]
        resolved = _definite(matrix, -(eps**_RESOLVED))
        shift = jnp.where(resolved, 0, eps**_RESOLVED) * jnp.eye(n, dtype=x.dtype)
        factor = dense.cholesky((matrix + matrix.T) / 2 + shift)
        whitened = dense.solve_lower(factor, jnp.where(free[:, None], basis / lengths[:, None], 0))

        # About the reciprocal of the least eigenvalue of the scaled Hessian.
        condition = jnp.max(jnp.sum((whitened * first[2][None, :]) ** 2, axis=0))
        steady = jnp.all(jnp.abs(lengths - 1) < 0.05) & (condition < eps**-_UNRESOLVABLE)
        code = first_status(
            (count == 2, jnp.where(steady, int(Status.SUCCESS), int(Status.SINGULAR_HESSIAN))),
            ((count == 0) & ~jnp.isfinite(factor).all(), _failure(matrix)),
            ((count == 1) & ~resolved, Status.SINGULAR_HESSIAN),
            (resolved & (count == 0) & (condition < eps**-_ACCURATE), Status.SUCCESS),
            ((count == 1) & ~doubtful, Status.SUCCESS),
            otherwise=RUNNING,
        )
        return count + 1, jnp.where(count == 2, basis, whitened), code, ~resolved, first

    blank = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.zeros_like(x)
    start = jnp.int32(0), jnp.eye(n, dtype=x.dtype), jnp.int32(RUNNING), jnp.array(False), blank
    _, root, code, _, first = jax.lax.while_loop(lambda c: c[2] == RUNNING, one_pass, start)
    return root, code, *first, None


def _definite(matrix: Array, shift: float) -> Array:
    shifted = matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.isfinite(dense.cholesky(shifted)).all()


def _failure(matrix: Array) -> Array:
    """The status of a scaled Hessian that is not clearly positive definite."""
    near_zero = _definite(matrix, float(jnp.finfo(matrix.dtype).eps) ** _ACCURATE)
    return first_status(
        (near_zero | ~jnp.isfinite(matrix).all(), Status.SINGULAR_HESSIAN),
        otherwise=Status.INDEFINITE_HESSIAN,
    )
