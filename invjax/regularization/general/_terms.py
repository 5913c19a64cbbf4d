"""A penalty as the solvers see it: on real arrays of unit size."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from invjax._core.checks import Shape
from invjax._numerics.proximal.problem import combine, dot
from invjax.operators import Operator, join
from invjax.penalties import Penalty
from invjax.regularization._system import Scalar


class SumOfSquares(Penalty):
    """|J x|^2 for a real operator J, or |x|^2 for none."""

    J: Operator | None

    _degree = 2

    def transform(self, x: Array) -> Array:
        return x if self.J is None else self.J.apply(x.reshape(self.J.in_shape))

    def value(self, z: Array) -> Scalar:
        return jnp.sum(z**2)

    @property
    def _is_entrywise(self) -> bool:
        return self.J is None


class ProximalSquares(SumOfSquares):
    """The same, for the proximal solver, whose certificate then measures against its force."""

    def prox(self, z: Array, step: Array) -> Array:
        return z / (1 + 2 * step)


class _Parts(NamedTuple):
    """A complex array."""

    real: Array
    imag: Array


def _apart(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda z: _Parts(z.real, z.imag) if jnp.iscomplexobj(z) else z, tree)


def _together(tree: PyTree) -> PyTree:
    def is_parts(node: Any) -> bool:
        return isinstance(node, _Parts)

    return jax.tree.map(lambda z: jax.lax.complex(*z) if is_parts(z) else z, tree, is_leaf=is_parts)


class Term(eqx.Module):
    """A penalty of the scaled unknowns. The user's value is `unit ** degree` times this one's.

    Attributes:
        penalty: The user's.
        gain: What its transform is divided by.
        unit: The user's size of a 1 in the result of that.
        complex_x: Whether the penalty takes a complex x, of which the solvers hold the two parts.
        target: What a quadratic term pulls its transform towards. None stands for 0.
    """

    penalty: Penalty
    gain: Scalar
    unit: Scalar
    complex_x: bool = eqx.field(static=True)
    target: Array | None = None

    @property
    def degree(self) -> int:
        return self.penalty._degree or 1

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.penalty, SumOfSquares)

    @property
    def has_prox(self) -> bool:
        return has_prox(self.penalty)

    def transform(self, x: Array) -> PyTree:
        z = self.penalty.transform(join(x) if self.complex_x else x)
        z = combine(lambda part: part / self.gain, _apart(z))
        return z if self.target is None else z - self.target

    def value(self, z: PyTree) -> Scalar:
        if self.penalty._degree is not None:
            return self.penalty.value(_together(z))
        return self.penalty.value(_together(self._times_unit(z))) / self.unit

    def prox(self, z: PyTree, step: Array) -> PyTree:
        if self.penalty._degree is not None:
            return _apart(self.penalty.prox(_together(z), step))
        u = _apart(self.penalty.prox(_together(self._times_unit(z)), self.unit * step))
        return combine(lambda part: part / self.unit, u)

    def gap(self, z: PyTree, u: PyTree, p: PyTree) -> Scalar:
        return self.value(z) - self.value(u) - dot(p, combine(jnp.subtract, z, u))

    def dual_steps(self, steps: Array) -> Array | None:
        """As `Penalty._dual_steps`. The two parts of a complex unknown must share one step."""
        bound = self.penalty._dual_steps(steps[0] if self.complex_x else steps)
        return None if bound is None else bound / self.gain / self.gain

    def is_direct(self, bounded: bool) -> bool:
        """Whether its proximal map, clipped to any bounds, is that of the term and the bounds."""
        plain = type(self.penalty).transform is Penalty.transform
        return self.penalty._is_entrywise or (plain and not bounded)

    def as_x(self, z: PyTree) -> Array:
        """The unknowns that a direct term's z stands for."""
        z = z if self.target is None else z + self.target
        return self.gain * (jnp.stack(z) if self.complex_x else z)

    def _times_unit(self, z: PyTree) -> PyTree:
        return combine(lambda part: self.unit * part, z)


def has_prox(penalty: Penalty) -> bool:
    """Whether the penalty defines a proximal map."""
    return type(penalty).prox is not Penalty.prox


def check(penalty: Penalty, shape: Shape, dtype: Any) -> None:
    """Refuse a penalty whose methods return the wrong shapes for an x of this shape."""
    name, one = type(penalty).__name__, jnp.ones((), jnp.finfo(dtype).dtype)
    penalty = penalty._completed(one)
    z = jax.eval_shape(lambda x: penalty.transform(x), jax.ShapeDtypeStruct(shape, dtype))
    value = jax.eval_shape(lambda z: penalty.value(z), z)
    if getattr(value, "shape", None) != () or jnp.iscomplexobj(value):
        raise TypeError(f"{name}.value must return one real number, not {value}.")
    if has_prox(penalty):
        u = jax.eval_shape(lambda z: penalty.prox(z, one), z)
        if jax.tree.map(jnp.shape, u) != jax.tree.map(jnp.shape, z):
            raise TypeError(f"{name}.prox must return arrays like {z}, not {u}.")
