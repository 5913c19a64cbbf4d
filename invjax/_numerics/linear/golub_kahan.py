"""Golub-Kahan bidiagonalization: quadrature for b' f(AA') b, and matrix functions times b.

The bases are neither stored nor made orthogonal again, so memory is a few vectors. Rounding then
delays convergence but does not spoil it. Nothing here has a reverse mode.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from invjax._core import lapack, safe
from invjax._numerics.linear.cg import LinearMap

STEPS_PER_CHECK = 4


class State(NamedTuple):
    """After k steps A V = U B, with alphas[:k] on B's diagonal and betas[1 : k + 1] below it."""

    u: Float[Array, " m"]
    v: Float[Array, " n"]
    alphas: Float[Array, " capacity"]
    betas: Float[Array, " capacity"]
    steps: Int[Array, ""]


class GolubKahan(NamedTuple):
    """The process for A, which `forward` applies and `adjoint` transposes."""

    forward: LinearMap
    adjoint: LinearMap
    max_steps: int

    def start(self, b: Array) -> State:
        zeros = jnp.zeros(self.max_steps + STEPS_PER_CHECK, b.dtype)
        u, beta = _normalize(b, 0)
        v, alpha = _normalize(self.adjoint(u), 0)
        return State(u, v, zeros.at[0].set(alpha), zeros.at[0].set(beta), jnp.int32(0))

    def step(self, state: State) -> State:
        """One step. Once the Krylov space is exhausted, everything that follows is zero."""
        u, v, alphas, betas, k = state
        rounding = 8 * jnp.finfo(u.dtype).eps * alphas.max()
        u, beta = _normalize(self.forward(v) - alphas[k] * u, rounding)
        v, alpha = _normalize(self.adjoint(u) - beta * v, rounding)
        return State(u, v, alphas.at[k + 1].set(alpha), betas.at[k + 1].set(beta), k + 1)

    def apply(
        self,
        b: Array,
        on_left: Callable[[Array], Array],
        on_right: Callable[[Array], Array],
        shift: Array,
        tolerance: ArrayLike,
    ) -> tuple[Array, Array, Bool[Array, ""]]:
        """on_left(AA') b and on_right(A'A) A'b, and whether `gap` fell to `tolerance`.

        A first pass finds B, and a second makes the bases again to combine them. Both run the same
        compiled loop, because the slightest difference in rounding would grow.
        """
        first = self.start(b)

        def one_pass(_: int, carry: tuple) -> tuple:
            left, right = carry[0]

            def gather(_: int, carry: tuple) -> tuple:
                state, y, x = carry
                k = state.steps
                return self.step(state), y + left[k] * state.u, x + right[k] * state.v

            def unfinished(carry: tuple) -> Array:
                return (carry[0].steps < self.max_steps) & (gap(carry[0], shift) > tolerance)

            start = first, jnp.zeros_like(first.u), jnp.zeros_like(first.v)
            state, y, x = jax.lax.while_loop(
                unfinished, lambda c: jax.lax.fori_loop(0, STEPS_PER_CHECK, gather, c), start
            )

            def coefficients(U: Array, values: Array, V: Array) -> tuple[Array, Array]:
                c = state.betas[0] * U[0]
                return U @ (on_left(values**2) * c), V @ (on_right(values**2) * values * c)

            converged = gap(state, shift) <= tolerance
            return _with_svd(state, coefficients), y + left[state.steps] * state.u, x, converged

        zeros = jnp.zeros_like(first.alphas)
        return jax.lax.fori_loop(0, 2, one_pass, ((zeros, zeros), first.u, first.v, False))[1:]


def _normalize(v: Array, rounding: ArrayLike) -> tuple[Array, Array]:
    length = jnp.sqrt(jnp.sum(v**2))
    length = jnp.where(length <= rounding, 0, length)
    return v * safe.divide(1, length), length


def gap(state: State, shift: Array) -> Float[Array, ""]:
    """A bound on the relative error of the quadrature for Tikhonov's problem with this shift.

    It is |g|^2 / shift, for the gradient g of the objective at the projected solution, over the
    smaller of the objective's value and its fall. The rotations are those of LSQR (Paige and
    Saunders 1982).
    """

    def rotate(k: Array, carry: tuple) -> tuple:
        rho_bar, phi_bar, damped, fall = carry
        merged = rho_bar**2 + shift
        damped, phi_bar = damped + phi_bar * shift / merged, phi_bar * rho_bar**2 / merged
        cosine = merged / (merged + state.betas[k + 1] ** 2)
        sine = state.betas[k + 1] ** 2 / (merged + state.betas[k + 1] ** 2)
        rho_bar = state.alphas[k + 1] * jnp.sqrt(cosine)
        return rho_bar, phi_bar * sine, damped, fall + phi_bar * cosine

    # All but rho_bar are squares, for a b of unit length.
    zero = jnp.zeros_like(state.betas[0])
    start = state.alphas[0], zero + 1, zero, zero
    rho_bar, phi_bar, damped, fall = jax.lax.fori_loop(0, state.steps, rotate, start)
    gradient = rho_bar**2 * phi_bar
    return jnp.where(gradient == 0, 0, gradient / shift / jnp.minimum(phi_bar + damped, fall))


def quadrature(state: State, overlaps: Sequence[Array] = ()) -> tuple[Array, ...]:
    """Gauss-Radau nodes and weights, so that b' f(AA') b is about sum(weights * f(nodes)).

    Each of `overlaps` holds the products of some vector w with every u of the process. For each,
    there follow the weights that give w' f(AA') b on the same nodes, to half as many digits.
    """

    def rule(U: Array, values: Array, _: Array) -> tuple:
        c = state.betas[0] * U[0]
        return values**2, c**2, *(c * (products[: len(U)] @ U) for products in overlaps)

    return _with_svd(state, rule)


def _with_svd(state: State, function: Callable[[Array, Array, Array], tuple]) -> tuple:
    """`function` of the SVD of B, padded to the capacity. Its cost follows the steps taken."""
    capacity, eps = len(state.alphas), jnp.finfo(state.alphas.dtype).eps
    sizes = [size for size in (64, 128, 256, 512, 1024, 2048) if size < capacity] + [capacity]

    def branch(size: int) -> Callable[[], tuple]:
        def run() -> tuple:
            diagonal = jnp.where(
                jnp.arange(size, dtype=jnp.int32) < state.steps, state.alphas[:size], 0
            )
            U, values, Vt = lapack.svd(jnp.diag(diagonal) + jnp.diag(state.betas[1:size], -1))
            values = jnp.where(values > eps * values[0], values, 0)
            return tuple(jnp.pad(a, (0, capacity - size)) for a in function(U, values, Vt.T))

        return run

    # Under vmap a batched index would run every branch.
    index = jnp.sum(eqxi.unvmap_max(state.steps) >= jnp.array(sizes[:-1], jnp.int32))
    return jax.lax.switch(index, [branch(size) for size in sizes])
