"""The spectral engine for matrices: the SVD, or with a penalty the generalized SVD.

With M = A, or M = Q1 from the QR factors of A stacked on J, everything is a function of M'M or
MM'. Values come from the SVD of M. Derivatives in M never go through that SVD, which has none at
tied singular values, but through `matrix_function.change`.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from invjax._core import lapack, safe
from invjax._core.batching import in_turn_on_cpu
from invjax._numerics.linear import dense, matrix_function
from invjax.operators import matrix_of
from invjax.regularization._filters import Filter
from invjax.regularization._system import Scalar, Strengths, System
from invjax.regularization.engines.common._engine import Band
from invjax.regularization.engines.common._spectrum import (
    FilteredTrial,
    Function,
    Spectral,
    Spectrum,
)


class Factors(NamedTuple):
    """M = U diag(values) V', with the roughness of each component."""

    U: Float[Array, "m k"]
    values: Float[Array, " k"]
    V: Float[Array, "n k"]
    roughness: Float[Array, " k"]
    triangle: Float[Array, "n n"] | None


def _reduce(system: System) -> tuple[Array, Array | None, Array | None]:
    """M; and with a penalty Q2 and R (Neumaier 1998, eq. 71). M is wide only in standard form."""
    A = matrix_of(system.A, system.dtype)
    if system.penalties or system.lift is not None:
        A = jnp.pad(A, [(0, max(system.unknowns - len(A), 0)), (0, 0)])
    if not system.penalties:
        return A, None, None
    Q, R = lapack.qr(jnp.concatenate([A, matrix_of(system.penalties[0], system.dtype)]))
    return Q[: len(A)], Q[len(A) :], R


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the values and V. LAPACK is quicker on a tall matrix, so a wide one is transposed."""
    if matrix.shape[0] < matrix.shape[1]:
        return thin_svd(matrix.T)[::-1]
    U, values, Vt = lapack.svd(matrix, full_matrices=False)
    return U, values, Vt.T


def _separate(U: Array, d: Array, W: Array, Q2: Array) -> tuple[Array, Array, Array]:
    """U, W and the sines e of eq. 76, accurate also where the cosine d is close to 1.

    There the SVD of Q1 cannot tell components apart, so they are rotated by the SVD of Q2 W.
    """
    smooth, image = d > 0.5**0.5, Q2 @ W
    others = jnp.diag(jnp.where(smooth, 0, jnp.linspace(1, 2, len(d), dtype=d.dtype)))
    block = lapack.qr(jnp.concatenate([jnp.where(smooth[None, :], image, 0), others]), mode="r")
    _, sines, rotation = thin_svd(block)
    both = smooth[:, None] & smooth[None, :]
    rotation = jnp.where(both, rotation[:, ::-1], jnp.eye(len(d), dtype=d.dtype))
    return U @ rotation, W @ rotation, jnp.where(smooth, sines[::-1], jnp.sqrt(1 - d**2))


def significant(values: Float[Array, " k"], size: int) -> Bool[Array, " k"]:
    """Which singular values of a matrix with `size` columns stand above rounding."""
    return values > 2 * size**0.5 * jnp.finfo(values.dtype).eps * jnp.max(values)


class Svd(Spectral):
    """The factors are constants. Derivatives in M come from adding terms whose value is zero.

    Let dM = M - stop_gradient(M), which is zero but has the tangent of M. Each quantity is its
    value from the factors, plus its Taylor series in dM. `motion` is dM V, or dM'U if M is wide,
    and is None when no derivative is taken.
    """

    factors: Factors = eqx.field(default=None)
    motion: Float[Array, "long k"] | None = None

    name = "spectral"
    offers = Spectral.offers | {"column scaling"}

    def prepare(self, system: System) -> Self:
        M, Q2, R = _reduce(system)
        U, d, V = thin_svd(M)
        index, n = jnp.arange(len(d), dtype=system.dtype), system.unknowns
        d = jnp.where((index < system.observations) & (d > system.eps * d[0] / 2), d, 0)
        if Q2 is None:
            factors = Factors(U, d, V, jnp.ones_like(d), None)
            return dataclasses.replace(self, factors=factors, null_dim=jnp.zeros_like(d[0]))
        U, V, e = _separate(U, d, V, Q2)
        J = matrix_of(system.penalties[0], system.dtype)
        null_dim = n - jnp.sum(significant(lapack.svd(J, compute_uv=False), n)).astype(d.dtype)
        factors = Factors(U, d, V, jnp.where(index < null_dim, 0, e**2), R)
        # A column that depends on earlier ones leaves only rounding on the diagonal of R.
        lengths = jnp.linalg.norm(R, axis=0)
        inverse = lapack.solve_triangular(R / lengths[None, :], jnp.ones(n, d.dtype))
        singular = ~(jnp.max(jnp.abs(inverse)) * n**0.5 * system.eps < 0.02)
        return dataclasses.replace(self, factors=factors, null_dim=null_dim, singular=singular)

    def attach(self, system: System, depth: int = 0) -> Self:
        U, d, V, roughness, _ = factors = self.factors
        y, m = self._padded(system.y), system.observations
        c = y @ U
        outside = jnp.sum((y - U @ c) ** 2) if len(U) > len(d) else 0
        counted = (jnp.arange(len(d), dtype=d.dtype) < m).astype(d.dtype)
        spectrum = Spectrum(
            jnp.append(d**2, 0),
            jnp.append(roughness, 1),
            jnp.append(c**2, outside),
            jnp.append(counted, jnp.maximum(m - len(d), 0)),
        )
        motion = None
        if depth:
            M, _, R = _reduce(system)
            zero = M - jax.lax.stop_gradient(M)
            motion, factors = zero.T @ U if self.wide else zero @ V, factors._replace(triangle=R)
        return dataclasses.replace(
            super().attach(system, depth), spectrum=spectrum, factors=factors, motion=motion
        )

    def detach(self) -> Self:
        return type(self)(factors=self.factors, null_dim=self.null_dim, singular=self.singular)

    @property
    def wide(self) -> bool:
        return len(self.factors.U) < len(self.factors.V)

    @property
    def general(self) -> bool:
        return self.factors.triangle is not None

    def _padded(self, y: Array) -> Array:
        return jnp.pad(y.ravel(), (0, len(self.factors.U) - y.size))

    def _values(self, function: Function) -> Array:
        return function(self.factors.values**2, self.factors.roughness)

    def _scaled_basis(self) -> Array:
        """M V for a tall M, and M'U for a wide one."""
        basis = (self.factors.V if self.wide else self.factors.U) * self.factors.values[None, :]
        return basis if self.motion is None else basis + self.motion

    def _change(self, function: Function, strength: Scalar) -> Float[Array, "k k"]:
        """The series in dM of `function` of the smaller of M'M and MM', in the SVD's basis."""
        U, d, V, roughness, _ = self.factors
        assert self.motion is not None
        cross = d[:, None] * ((V if self.wide else U).T @ self.motion)
        perturbation = cross + cross.T
        if self.depth > 1:
            perturbation += self.motion.T @ self.motion
        t = jax.lax.stop_gradient(strength)
        scales = (d**2 + t * roughness) / (jnp.maximum(t, 1) if self.general else 1)
        points, direction = jnp.stack([d**2, roughness]), (1.0, -1.0 if self.general else 0.0)
        return matrix_function.change(function, points, direction, scales, perturbation, self.depth)

    def _apply(self, function: Function, strength: Scalar, v: Array) -> Array:
        value = self._values(function) * v
        return value if self.motion is None else value + self._change(function, strength) @ v

    def _quotient(self, function: Function, strength: Scalar) -> Function:
        """The function k(s) = (f(s) - f(0)) / s, for which f(T T') = f(0) + T k(T'T) T'.

        It turns a function of the larger of M'M and MM' into one of the smaller.
        """
        t = jax.lax.stop_gradient(strength)
        # Below this the difference cancels more digits than holding k constant loses.
        floor = self.system.eps ** (1 / 3) * (jnp.minimum(t, 1) if self.general else t)
        at_zero = function(jnp.zeros_like(t), jnp.ones_like(t))

        def quotient(signal: Array, roughness: Array) -> Array:
            raised = jnp.maximum(signal, floor)
            roughness = roughness - (raised - signal) if self.general else roughness
            return safe.divide(function(raised, roughness) - at_zero, raised)

        return quotient

    def _outer_change(self, function: Function, strength: Scalar, moving: Array) -> Array:
        """The series in dM of r' f r for each row r. `moving` is the rows and their own series."""
        rows, change = moving
        square = jnp.sum((2 * rows + change) * change * self._values(function)[None, :], axis=1)
        rows = rows + change
        return square + jnp.sum((rows @ self._change(function, strength)) * rows, axis=1)

    def form(self, function: Function, strength: Scalar) -> Scalar:
        value = super().form(function, strength)
        if self.motion is None:
            return value
        y = self._padded(self.system.y)
        c = y @ self.factors.U
        if self.wide:
            return value + c @ self._change(function, strength) @ c
        moving = jnp.stack([self.factors.values * c, y @ self.motion])[:, None, :]
        return value + self._outer_change(self._quotient(function, strength), strength, moving)[0]

    def trace(self, function: Function, strength: Scalar) -> Scalar:
        value = super().trace(function, strength)
        return value if self.motion is None else value + jnp.trace(self._change(function, strength))

    def log_det(self, trial: FilteredTrial) -> Scalar:
        if self.motion is None or not self.general:
            return super().log_det(trial)
        # Each term is log(roughness + signal / t) - log(roughness). The second log is infinite on
        # the null space; it does not depend on t, so its derivative is left out.
        t = trial.strength
        change = self._change(lambda signal, roughness: jnp.log(roughness + signal / t), t)
        return Spectral.trace(self, trial.log_term, t) + jnp.trace(change)

    def _coefficients(self, trial: FilteredTrial) -> Array:
        y = self._padded(self.system.y)
        data = y @ (self.factors.U if self.wide else self._scaled_basis())
        return self._apply(trial.gain, trial.strength, data)

    def _unknowns(self, w: Array) -> Array:
        """R^-1 w (eq. 80), for a vector or for columns."""
        R = self.factors.triangle
        return w if R is None else lapack.solve_triangular(R, w)

    def filtered(self, trial: FilteredTrial) -> Array:
        basis = self._scaled_basis() if self.wide else self.factors.V
        return self._unknowns(basis @ self._coefficients(trial))

    def out_of_digits(self, trial: FilteredTrial, side: Array | None) -> Bool[ArrayLike, ""]:
        """The factors hold the penalty only to rounding, which a great strength magnifies."""
        if not self.general:
            return False
        system, t, roughness = self.system, trial.strength, self.factors.roughness
        rounding = 4 * system.unknowns * system.eps**2
        # If the least roughness is near rounding, a lesser one may have been taken for none.
        least = jnp.min(roughness, where=roughness > 0, initial=1)
        lost = (least < 100 * rounding) & (t * rounding > 0.1)
        if side is None:
            return lost
        # A rule would take what leaks out of the null space for signal, unless noise hides it.
        leak = jnp.minimum(t, 1 / least) * system.eps**2 * jnp.sum(system.y**2)
        return lost | (side[0] == 0) & (10 * leak > trial.objective)

    def lag_weights(self) -> Array:
        y, U = self.system.y, self.factors.U

        def of_vector(index: Array) -> Array:
            u = U[: y.size, index]
            near = self.system.neighbours(u.reshape(y.shape)).ravel()
            return jnp.stack(dense.dots([(near, u), (near, near)]))

        # One vector at a time stays in the cache, and makes no second array as large as U.
        sums = in_turn_on_cpu(of_vector, jnp.arange(U.shape[1])).T
        return jnp.pad(sums, [(0, 0), (0, 1)])  # The fit keeps nothing of the data outside U.

    def residual(self, trial: FilteredTrial) -> Array:
        y, U = self.system.y, self.factors.U
        if self.wide:
            return (U @ self._apply(trial.left, trial.strength, y.ravel() @ U)).reshape(y.shape)
        return y - (self._scaled_basis() @ self._coefficients(trial))[: y.size].reshape(y.shape)

    def variance(self, strengths: Strengths, method: Filter, band: Band) -> Array:
        t, function = strengths[0], self.trial(strengths, method).variance(band)
        basis = jax.vmap(self.system.lifted, 1, 1)(self._unknowns(self.factors.V))
        value = basis**2 @ self._values(function)
        if self.wide:
            unseen = jnp.maximum(1 - jnp.sum(basis**2, axis=1), 0)
            value += unseen * function(jnp.zeros_like(t), jnp.ones_like(t))
        if self.motion is None:
            return value
        if not self.wide:
            return value + jnp.sum((basis @ self._change(function, t)) * basis, axis=1)
        moving = jnp.stack([basis * self.factors.values[None, :], self.motion])
        return value + self._outer_change(self._quotient(function, t), t, moving)
