"""Penalties for `regularize`, beyond the squared norm of an operator's output.

Each is a convex function `value(transform(x))`, where the transform is linear. `regularize`
multiplies it by the strength and adds it to the sum of squares, which has no factor of one half.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.operators import Operator, as_operator, difference, stack

__all__ = ["L1", "Huber", "Penalty", "Smoothness", "TotalVariation"]

Axes = tuple[int, ...] | None
# Huber's default delta, as a share of how much x varies.
_DELTA_SHARE = 0.1


class Penalty(eqx.Module):
    """The base of your own penalty, `value(transform(x))`, which must be convex.

    Define `value`. If it has kinks, define `prox` too; without one it must have two continuous
    derivatives. A subclass is an Equinox module, so derivatives reach the arrays in its fields.
    Calling a penalty on x gives its value there.

    Example:
        ```python
        import jax.numpy as jnp
        import invjax as ij

        class Rises(ij.penalties.Penalty):  # only upward steps cost anything
            def transform(self, x):
                return jnp.diff(x)

            def value(self, z):
                return jnp.sum(jnp.maximum(z, 0))

            def prox(self, z, step):
                return z - jnp.clip(z, 0, step)

        fit = ij.regularize(jnp.eye(3), [3.0, 1.0, 2.0], penalty=Rises(), strength=9.0)
        assert jnp.allclose(fit.x, jnp.array([3.0, 1.5, 1.5]), atol=1e-3)
        ```
    """

    # If it is set, scaling z by c scales the value by c to this power.
    _degree: ClassVar[int | None] = None

    def __call__(self, x: ArrayLike) -> Float[Array, ""]:
        """The penalty of x.

        Args:
            x: an array of the shape of the unknowns.

        Returns:
            `value(transform(x))`.
        """
        return self.value(self.transform(1.0 * jnp.asarray(x)))

    def transform(self, x: Array) -> PyTree:
        """What is penalized, as a linear function of x. By default it is x itself.

        Args:
            x: the unknowns, which may be complex.

        Returns:
            An array, or any pytree of arrays.
        """
        return x

    @abc.abstractmethod
    def value(self, z: PyTree) -> Float[Array, ""]:
        """The penalty of a transformed x.

        Args:
            z: what `transform` returned.

        Returns:
            One finite, real number that is at least 0.
        """

    def prox(self, z: PyTree, step: Array) -> PyTree:
        """The proximal map: the u that minimises `step * value(u) + |u - z|**2 / 2`.

        Args:
            z: like what `transform` returns.
            step: a positive number.

        Returns:
            u, like z.

        Raises:
            NotImplementedError: by default, which marks the penalty as smooth.
        """
        raise NotImplementedError(f"{type(self).__name__} has no prox.")

    def _operator(self, shape: Shape) -> Operator | None:
        """J, if the penalty is |J x|^2."""
        return None

    def _completed(self, variation: Array) -> "Penalty":
        """The penalty with any option filled in that follows from how much x varies."""
        return self

    def _valid(self) -> ArrayLike:
        """Whether its options, which may be traced, are in range."""
        return True

    @property
    def _is_entrywise(self) -> bool:
        """Whether it is a sum of functions of single unknowns."""
        return False

    def _dual_steps(self, steps: Array) -> Array | None:
        """A diagonal matrix that is at least K diag(steps) K', where K is the transform.

        `prox` must take that diagonal as its step. With None, every unknown gets the same step.
        """
        return steps if self._is_entrywise else None


def _length(parts: PyTree) -> Array:
    """At each place, the Euclidean length over the arrays. Its derivative at 0 is 0."""
    square = sum(jnp.real(part * jnp.conj(part)) for part in jax.tree.leaves(parts))
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def _shrunk(parts: PyTree, length: Array, step: Array, least: Array) -> PyTree:
    """The vectors shortened by `step`, or if they are shorter than `least`, in proportion."""
    kept = 1 - step / jnp.where(length > least, length, least)
    return jax.tree.map(lambda part: kept.astype(part.dtype) * part, parts)


class L1(Penalty):
    """The sum of `|J x|`, which makes `J x` sparse. With no J it is the lasso.

    The absolute value of a complex number is its modulus.

    Args:
        J: a matrix or an operator, such as a wavelet transform or a second difference.
    """

    J: Operator | None

    _degree = 1

    def __init__(self, J: Any = None) -> None:
        self.J = None if J is None else as_operator(J, name="J")

    def transform(self, x: Array) -> Array:
        """`J x`."""
        if self.J is None:
            return x
        if x.shape != self.J.in_shape:
            if x.size != self.J.in_size or min(x.ndim, len(self.J.in_shape)) > 1:
                raise ValueError(f"J in L1 takes shape {self.J.in_shape}, but x has {x.shape}.")
            x = x.reshape(self.J.in_shape)
        return self.J.astype(x.real.dtype) @ x

    def value(self, z: Array) -> Float[Array, ""]:
        """The sum of the absolute values."""
        return jnp.sum(_length(z))

    def prox(self, z: Array, step: Array) -> Array:
        """Soft thresholding."""
        return _shrunk(z, _length(z), step, step)

    @property
    def _is_entrywise(self) -> bool:
        return self.J is None


def _as_axes(axes: Any) -> Axes:
    if axes is None:
        return None
    listed = axes if np.iterable(axes) else (axes,)
    return tuple(checks.as_count(axis, "each of axes", minimum=-32) for axis in listed)


def _usable(axes: Axes, shape: Shape, order: int, name: str) -> list[int]:
    """The axes along which to take differences. By default, all that are long enough."""
    if axes is None:
        found = [axis for axis, size in enumerate(shape) if size > order]
    elif any(not -len(shape) <= axis < len(shape) for axis in axes):
        raise ValueError(f"axes in {name} is {axes}, but x has shape {shape}.")
    else:
        found = sorted({axis % len(shape) for axis in axes})
    if not found or any(shape[axis] <= order for axis in found):
        raise ValueError(f"{name} needs axes longer than {order}, but x has shape {shape}.")
    return found


class _OfGradient(Penalty):
    """A function of the gradient's length at each point."""

    axes: eqx.AbstractVar[Axes]

    def transform(self, x: Array) -> tuple[Array, ...]:
        """The forward difference along each axis, with 0 in its last place."""
        return tuple(
            jnp.pad(jnp.diff(x, axis=axis), [(0, int(i == axis)) for i in range(x.ndim)])
            for axis in _usable(self.axes, x.shape, 1, type(self).__name__)
        )

    def _dual_steps(self, steps: Array) -> Array:
        # Gershgorin's bound: a difference holds two unknowns, and each is in two for every axis.
        axes = _usable(self.axes, steps.shape, 1, type(self).__name__)
        ahead = jnp.stack([jnp.roll(steps, -1, axis) for axis in axes]).max(axis=0)
        return 2 * len(axes) * (steps + ahead)


class TotalVariation(_OfGradient):
    """The sum of the gradient's length, which keeps edges (Rudin, Osher and Fatemi 1992).

    It is isotropic: at each point the forward differences along all axes form one vector. No
    difference is taken across the boundary.

    Args:
        axes: along which to take differences. The default is all axes of x.
    """

    axes: Axes = eqx.field(static=True)

    _degree = 1

    def __init__(self, *, axes: int | tuple[int, ...] | None = None) -> None:
        self.axes = _as_axes(axes)

    def value(self, z: tuple[Array, ...]) -> Float[Array, ""]:
        """The sum of the lengths."""
        return jnp.sum(_length(z))

    def prox(self, z: tuple[Array, ...], step: Array) -> tuple[Array, ...]:
        """Soft thresholding of each length."""
        return _shrunk(z, _length(z), step, step)


class Huber(_OfGradient):
    """Total variation, rounded near 0, so that slopes do not turn into staircases.

    A gradient of length s costs `s**2 / (2 delta)` up to `delta`, and `s - delta / 2` beyond.

    Args:
        delta: the step between neighbours, in the units of x, above which an edge is kept. The
            default is a tenth of the standard deviation of a rough solution.
        axes: along which to take differences. The default is all axes of x.

    Raises:
        ValueError: unless `delta` is above 0.
    """

    delta: Float[Array, ""] | None
    axes: Axes = eqx.field(static=True)

    def __init__(
        self, delta: ArrayLike | None = None, *, axes: int | tuple[int, ...] | None = None
    ) -> None:
        self.delta = None if delta is None else checks.as_scalar(delta, "delta")
        self.axes = _as_axes(axes)
        if delta is not None:
            checks.check_positive(self.delta, "delta")

    def value(self, z: tuple[Array, ...]) -> Float[Array, ""]:
        """The sum of Huber's function of the lengths."""
        delta, ratio = self._in_deltas(z)
        return delta * jnp.sum(jnp.where(ratio < 1, ratio**2 / 2, ratio - 0.5))

    def prox(self, z: tuple[Array, ...], step: Array) -> tuple[Array, ...]:
        """Soft thresholding of long gradients, and scaling of short ones."""
        delta, ratio = self._in_deltas(z)
        return _shrunk(z, ratio, step / delta, 1 + step / delta)

    def _in_deltas(self, z: tuple[Array, ...]) -> tuple[Array, Array]:
        if self.delta is None:
            raise ValueError("This Huber has no delta yet. Give one, or use a fit's `penalty`.")
        return self.delta, _length([part / self.delta.astype(part.dtype) for part in z])

    def _completed(self, variation: Array) -> "Huber":
        if self.delta is not None:
            return self
        return eqx.tree_at(
            lambda huber: huber.delta, self, _DELTA_SHARE * variation, is_leaf=lambda a: a is None
        )

    def _valid(self) -> ArrayLike:
        return True if self.delta is None else (self.delta > 0) & jnp.isfinite(self.delta)


class Smoothness(Penalty):
    """The sum of the squared differences along every axis, with one strength.

    It is quadratic, so without bounds it has every rule and a posterior deviation.

    Args:
        order: of the differences. 1 leaves a constant free, and 2 a slope too.
        axes: along which to take them. The default is all axes of x that are long enough.
    """

    order: int = eqx.field(static=True)
    axes: Axes = eqx.field(static=True)

    _degree = 2

    def __init__(self, order: int = 1, *, axes: int | tuple[int, ...] | None = None) -> None:
        self.order, self.axes = checks.as_count(order, "order"), _as_axes(axes)

    def transform(self, x: Array) -> Array:
        """The differences."""
        return self._operator(x.shape) @ x

    def value(self, z: Array) -> Float[Array, ""]:
        """Their sum of squares."""
        return jnp.vdot(z, z).real

    def _operator(self, shape: Shape) -> Operator:
        axes = _usable(self.axes, shape, self.order, "Smoothness")
        blocks = [difference(shape, order=self.order, axis=axis) for axis in axes]
        return blocks[0] if len(blocks) == 1 else stack(blocks)
