"""A penalty as the solvers see it: on real arrays of unit size, with its hooks read once."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from invjax._core import checks, safe, structure
from invjax._core.checks import Shape
from invjax._core.hooks import hook, overrides
from invjax._numerics.proximal.problem import dot
from invjax.operators import Operator, as_operator, from_function, is_complex, join, real_form
from invjax.penalties import Penalty
from invjax.regularization._system import Scalar


class SumOfSquares(Penalty):
    """|J x|^2 for a real operator J, or |x|^2 for none."""

    J: Operator | None

    def transform(self, x: Array) -> Array:
        return x if self.J is None else self.J.apply(x.reshape(self.J.in_shape))

    def value(self, z: Array) -> Scalar:
        return jnp.sum(z**2)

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


class Traits(NamedTuple):
    """What is known of a penalty, from its hooks or from its program.

    Attributes:
        homogeneity: The degree of its value, or None.
        has_prox: Whether the solvers use its proximal map, in place of its gradient.
        has_kinks: Whether its slope jumps.
        is_minimised: False if its `prox` is only a denoiser.
        is_tuned: Whether a rule also chooses what completes it.
        is_plain: Whether its transform is x itself.
        is_separable: Whether it is a sum of functions of single unknowns.
        is_complex: Whether it takes a complex x, of which the solvers hold the two parts.
        layers: If any penalty has further unknowns, the solvers stack those on x along a first
            axis. These are the layers that this one reads, of which x is 0.
    """

    homogeneity: int | None
    has_prox: bool
    has_kinks: bool
    is_plain: bool
    is_separable: bool
    is_complex: bool
    is_minimised: bool = True
    is_tuned: bool = False
    layers: tuple[int, ...] | None = None


class Term(eqx.Module):
    """A penalty of the scaled unknowns. The user's value is `unit ** degree` times this one's.

    Attributes:
        penalty: The user's, or a `SumOfSquares` if that is quadratic.
        traits: What is known of it.
        gain: What its transform is divided by, or None in the user's units.
        unit: The user's size of a 1 in the result of that.
        target: What the term pulls its transform towards. None stands for 0.
    """

    penalty: Penalty
    traits: Traits = eqx.field(static=True)
    gain: Scalar = eqx.field(default=None)
    unit: Scalar = eqx.field(default=None)
    target: PyTree | None = None

    @property
    def degree(self) -> int:
        return self.traits.homogeneity or (1 if self.traits.is_minimised else 2)

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.penalty, SumOfSquares)

    @property
    def operator(self) -> Operator | None:
        """The J of a quadratic term, unless that is the identity."""
        return self.penalty.J if isinstance(self.penalty, SumOfSquares) else None

    @property
    def has_prox(self) -> bool:
        return self.traits.has_prox

    def by_prox(self) -> "Term":
        """A quadratic term as one that the solver takes by its proximal map."""
        return dataclasses.replace(self, traits=self.traits._replace(has_prox=True))

    def completed(self, variation: Scalar) -> "Term":
        return dataclasses.replace(self, penalty=hook(self.penalty, "completed")(variation))

    def _own(self, v: Array) -> Array:
        """Of an array shaped like all the unknowns, the part that this term reads."""
        if (layers := self.traits.layers) is None:
            return v
        return v[0] if len(layers) == 1 else jnp.stack([v[i] for i in layers])

    @property
    def _parts_axis(self) -> int:
        return int(len(self.traits.layers or ()) > 1)

    def transform(self, x: Array) -> PyTree:
        x = self._own(x)
        x = join(jnp.moveaxis(x, self._parts_axis, 0)) if self.traits.is_complex else x
        z = _apart(self.penalty.transform(x))
        z = z if self.gain is None else jax.tree.map(lambda part: part / self.gain, z)
        return z if self.target is None else jax.tree.map(jnp.subtract, z, self.target)

    def flat(self, x: Array) -> Array:
        """The transform as one vector."""
        return ravel_pytree(self.transform(x))[0]

    def value(self, z: PyTree) -> Scalar:
        if self.traits.homogeneity is not None:
            return self.penalty.value(_together(z))
        return self.penalty.value(_together(self._times_unit(z))) / self.unit**self.degree

    def prox(self, z: PyTree, step: Array) -> PyTree:
        if self.traits.homogeneity is not None:
            return _apart(self.penalty.prox(_together(z), step))
        u = _apart(self.penalty.prox(_together(self._times_unit(z)), self.unit * step))
        return jax.tree.map(lambda part: part / self.unit, u)

    def gap(self, z: PyTree, u: PyTree, p: PyTree) -> Scalar:
        return self.value(z) - self.value(u) - dot(p, jax.tree.map(jnp.subtract, z, u))

    def dual_step_bound(self, steps: Array) -> Array | None:
        """As the penalty's. The two parts of a complex unknown must share one step."""
        steps = self._own(steps)
        steps = jnp.take(steps, 0, self._parts_axis) if self.traits.is_complex else steps
        bound = steps if self.traits.is_separable else hook(self.penalty, "dual_step_bound")(steps)
        return None if bound is None else bound / self.gain / self.gain

    def is_direct(self, bounded: bool) -> bool:
        """Whether its proximal map, clipped to any bounds, is that of the term and the bounds."""
        direct = self.traits.is_separable or (self.traits.is_plain and not bounded)
        return direct and self.traits.layers is None

    def as_x(self, z: PyTree) -> Array:
        """The unknowns that a direct term's z stands for."""
        z = z if self.target is None else jax.tree.map(jnp.add, z, self.target)
        return self.gain * (jnp.stack(z) if self.traits.is_complex else z)

    def _times_unit(self, z: PyTree) -> PyTree:
        return jax.tree.map(lambda part: self.unit * part, z)


def quadratic(J: Operator | None) -> Term:
    """The term |J x|^2, or |x|^2 for no J."""
    plain = J is None
    traits = Traits(
        homogeneity=2,
        has_prox=False,
        has_kinks=False,
        is_plain=plain,
        is_separable=plain,
        is_complex=False,
    )
    return Term(SumOfSquares(J), traits)


def pose_terms(
    named: dict[str, Any], shape: Shape, dtype: DTypeLike, complex_x: bool
) -> tuple[Term, ...]:
    """A term for each strength. `shape` is that of the user's x, which may be complex."""
    terms: list[tuple[Term, range]] = []
    used = 1
    for name, value in named.items():
        if isinstance(value, type) and issubclass(value, Penalty):
            raise TypeError(f"{name} is the class {value.__name__}. Call it: {value.__name__}().")
        if not isinstance(value, Penalty):
            terms.append((_of_operator(value, name, shape, dtype, complex_x), range(0)))
            continue
        further = range(used, used := used + hook(value, "further_unknowns")(shape))
        like = jax.ShapeDtypeStruct(shape, checks.complex_dtype(dtype) if complex_x else dtype)
        for part in hook(hook(value, "specialized")(like), "summands")():
            terms.append((_of_penalty(part, name, shape, dtype, complex_x, len(further)), further))
    return tuple(
        dataclasses.replace(term, traits=term.traits._replace(layers=(0, *further)))
        if used > 1
        else term
        for term, further in terms
    )


def _of_operator(value: Any, name: str, shape: Shape, dtype: DTypeLike, complex_x: bool) -> Term:
    J = as_operator(value, name=name).astype(dtype)
    flat = min(len(J.in_shape), len(shape)) == 1
    if J.in_shape != shape and not (flat and J.in_size == math.prod(shape)):
        raise ValueError(f"{name} takes shape {J.in_shape}, but A takes shape {shape}.")
    return quadratic(real_form(J, not complex_x) if complex_x or is_complex(J) else J)


def _of_penalty(
    given: Penalty, name: str, shape: Shape, dtype: DTypeLike, complex_x: bool, further: int
) -> Term:
    if not further and (J := hook(given, "quadratic_operator")(shape)) is not None:
        return _of_operator(J, name, shape, dtype, complex_x)
    one = jnp.ones((), dtype)
    penalty, has_prox = hook(given, "completed")(one), overrides(given, Penalty, "prox")
    kind = checks.complex_dtype(dtype) if complex_x else dtype
    x = jax.ShapeDtypeStruct((1 + further, *shape) if further else shape, kind)
    z = _checked_transform(penalty, x, one, has_prox)
    is_plain = not further and structure.is_identity(penalty.transform, x)
    if (is_separable := hook(penalty, "is_separable")()) is None:
        steps = jax.ShapeDtypeStruct(shape, dtype)
        is_separable = is_plain and has_prox and structure.is_entrywise(penalty.prox, z, steps)
    traits = Traits(
        homogeneity=hook(penalty, "homogeneity")(),
        has_prox=has_prox,
        has_kinks=hook(penalty, "has_kinks")(),
        is_plain=is_plain,
        is_separable=is_separable,
        is_complex=complex_x,
        is_minimised=hook(penalty, "is_minimised")(),
        is_tuned=hook(given, "is_tuned")(),
    )
    term = Term(given, traits)
    fixed = not further and not overrides(given, Penalty, "completed")
    if fixed and traits.homogeneity in (None, 2) and structure.is_sum_of_squares(penalty.value, z):
        return _as_quadratic(term, (2, *shape) if complex_x else shape, dtype)
    return term


def _checked_transform(penalty: Penalty, x: Any, step: Array, has_prox: bool) -> PyTree:
    """The shapes of z. A penalty whose methods return the wrong shapes is refused."""
    name, z = type(penalty).__name__, jax.eval_shape(lambda x: penalty.transform(x), x)
    value = jax.eval_shape(lambda z: penalty.value(z), z)
    if getattr(value, "shape", None) != () or jnp.iscomplexobj(value):
        raise TypeError(f"{name}.value must return one real number, not {value}.")
    if has_prox:
        u = jax.eval_shape(lambda z: penalty.prox(z, step), z)
        if jax.tree.map(jnp.shape, u) != jax.tree.map(jnp.shape, z):
            raise TypeError(f"{name}.prox must return arrays like {z}, not {u}.")
    return z


def _as_quadratic(term: Term, shape: Shape, dtype: DTypeLike) -> Term:
    """A term whose value is sum(w z**2) as |J x|^2, with J = sqrt(w) K."""

    def weighted(x: Array) -> Array:
        z = term.transform(x)
        ones = jax.tree.map(jnp.ones_like, z)
        twice = jax.grad(lambda z: term.penalty.value(_together(z)))(ones)
        return ravel_pytree(jax.tree.map(lambda w, z: safe.sqrt(w / 2) * z, twice, z))[0]

    try:
        return quadratic(from_function(weighted, shape, dtype=dtype))
    except ValueError:  # Its transform holds a constant, which the other solvers can take.
        return term
