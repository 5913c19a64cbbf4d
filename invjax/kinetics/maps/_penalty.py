"""A penalty of one parameter's map, as a penalty of the stack of scaled maps."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from invjax._core.checks import Shape
from invjax._core.hooks import hook, overrides
from invjax.kinetics import _arguments
from invjax.operators import Operator
from invjax.penalties import Penalty, Smoothness


class _OneMap(Operator):
    """From the stack to one map in its own unit."""

    scale: Float[Array, ""]
    index: int = eqx.field(static=True)
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def apply(self, x: Array) -> Array:
        return self.scale * x[self.index]


class _OnMap(Penalty):
    """The penalty sees the map in its own unit, so its options and its strength do too."""

    penalty: Penalty
    select: _OneMap

    def transform(self, x: Array) -> PyTree:
        return self.penalty.transform(self.select.apply(x))

    def value(self, z: PyTree) -> Float[Array, ""]:
        return self.penalty.value(z)

    def homogeneity(self) -> int | None:
        return hook(self.penalty, "homogeneity")()

    def quadratic_operator(self, shape: Shape) -> Operator | None:
        J = hook(self.penalty, "quadratic_operator")(shape[1:])
        return None if J is None else J @ self.select

    def has_kinks(self) -> bool:
        return hook(self.penalty, "has_kinks")()

    def is_valid(self) -> Bool[ArrayLike, ""]:
        return hook(self.penalty, "is_valid")()

    def specialized(self, like: jax.ShapeDtypeStruct) -> Penalty:
        like = jax.ShapeDtypeStruct(like.shape[1:], like.dtype)
        return dataclasses.replace(self, penalty=hook(self.penalty, "specialized")(like))

    def completed(self, variation: Float[Array, ""]) -> Penalty:
        penalty = hook(self.penalty, "completed")(self.select.scale * variation)
        return dataclasses.replace(self, penalty=penalty)


class _OnMapWithProx(_OnMap):
    def prox(self, z: PyTree, step: Array) -> PyTree:
        return self.penalty.prox(z, step)

    def dual_step_bound(self, steps: Array) -> Array | None:
        own = self.select.scale * self.select.apply(steps)
        return hook(self.penalty, "dual_step_bound")(own)


def as_penalties(given: Any, names: tuple[str, ...], shape: Shape) -> tuple[Penalty, ...]:
    """A penalty for each map, from one for all or a dict by name."""
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    _arguments.check_names(by_name, names, "penalty")
    penalties = tuple(Smoothness() if by_name.get(n) is None else by_name[n] for n in names)
    for penalty in penalties:
        if not isinstance(penalty, Penalty):
            raise TypeError(
                "penalty must be one such as penalties.Smoothness(), with the brackets, or a dict "
                f"of them by parameter, not {penalty!r}."
            )
        has_parts = hook(penalty, "further_unknowns")(shape) or len(hook(penalty, "summands")()) > 1
        if has_parts or not hook(penalty, "is_minimised")():
            raise ValueError(
                f"{type(penalty).__name__} is not a function of a map alone with one strength. Use "
                "Smoothness, RelativeDifference, Huber or TotalVariation."
            )
    return penalties


def on_maps(penalties: tuple[Penalty, ...], scales: Array, shape: Shape) -> list[Penalty]:
    """Each penalty on its own map of the stack. `shape` is that of one map."""
    return [
        (_OnMapWithProx if overrides(penalty, Penalty, "prox") else _OnMap)(
            penalty, _OneMap(jnp.asarray(scales[i]), i, (len(penalties), *shape), shape)
        )
        for i, penalty in enumerate(penalties)
    ]
