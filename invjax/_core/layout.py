"""Pytrees of arrays as flat vectors."""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from invjax._core.checks import Shape, as_real, check_finite, working_dtype


def named_leaves(tree: PyTree, name: str) -> list[tuple[str, Any]]:
    """Each leaf with the name by which a message calls it, such as y['counts']."""
    pairs = jax.tree.leaves_with_path(tree)
    return [(name + jax.tree_util.keystr(path), leaf) for path, leaf in pairs]


def entry_names(x: PyTree) -> list[str]:
    """A name for each unknown, from its place in the pytree: `rate`, `peak.width[1]` or `x[0]`."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(x):
        keys = (getattr(key, "key", getattr(key, "name", None)) for key in path)
        parts = (
            str(key) if name is None else f".{name}" for key, name in zip(path, keys, strict=True)
        )
        stem = "".join(parts)
        stem = stem[1:] if stem.startswith(".") else f"x{stem}"
        names += [
            stem + (str(list(index)) if index else "") for index in np.ndindex(np.shape(leaf))
        ]
    return names


def is_numbers(node: Any) -> bool:
    """Whether this is a list of numbers, or of such lists, which stands for one array."""
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, int | float | np.number) or is_numbers(item) for item in node)


def tree_dtype(*trees: PyTree) -> np.dtype:
    """The dtype to compute in: the widest that a leaf asks for, else the default float."""
    return working_dtype(*jax.tree.leaves(trees))


def as_arrays(
    tree: PyTree, name: str, dtype: DTypeLike | None = None, like: PyTree = None
) -> PyTree:
    """A pytree of real arrays, in which a list of numbers is one array.

    The exception is a list that stands where `like` has a list or tuple of the same length: each
    of its items then belongs to one of those.

    Without `dtype` a Python number stays one: it asks for no precision, and is never trained.
    """

    def convert(path: tuple, leaf: Any) -> Any:
        if dtype is None and type(leaf) in (int, float):
            return float(leaf)
        return as_real(leaf, name + jax.tree_util.keystr(path), dtype)

    return jax.tree.map_with_path(convert, _aligned(tree, like), is_leaf=is_numbers)


def _aligned(tree: PyTree, like: PyTree) -> PyTree:
    """`tree`, with the sequences that match one of `like` made safe from becoming one array."""
    if type(tree) is dict and type(like) is dict:
        return {key: _aligned(item, like.get(key)) for key, item in tree.items()}
    if type(tree) in (list, tuple) and type(like) in (list, tuple) and len(tree) == len(like):
        items = [_aligned(*pair) for pair in zip(tree, like, strict=True)]
        if type(like) is list and is_numbers(items):
            items = [as_real(item, "an item of a list") for item in items]
        return type(like)(items)
    return tree


def check_finite_leaves(tree: PyTree, name: str) -> None:
    """Refuse NaN and infinity, saying in which leaf and where."""
    for label, leaf in named_leaves(tree, name):
        check_finite(leaf, label)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and shapes of a pytree, whose leaves are joined into one vector."""

    structure: Any
    shapes: tuple[Shape, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        """The layout of a pytree."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(map(np.shape, leaves)))

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree) -> Float[Array, " n"]:
        """The vector of a pytree whose leaves have one dtype."""
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate(leaves) if leaves else jnp.zeros(0, working_dtype())

    def unflatten(self, vector: Array) -> PyTree:
        """The pytree of a vector. Leading axes are kept."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        leaves = [
            vector[..., end - math.prod(shape) : end].reshape(vector.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        return self.structure.unflatten(leaves)

    def match(self, tree: PyTree, name: str, source: str) -> None:
        """Refuse a pytree of another structure or of other shapes."""
        if (other := Layout.of(tree)) != self:
            raise ValueError(f"{name} must be shaped like {source}, {self}, but is {other}.")

    def spread(self, tree: PyTree, missing: float | None, name: str, source: str) -> list[Any]:
        """For each leaf, its part of `tree`: a prefix in which None stands for `missing`."""
        tree = jax.tree.map(
            lambda a: missing if a is None else a, tree, is_leaf=lambda a: a is None
        )
        try:
            leaves = jax.tree.leaves(
                jax.tree.broadcast(tree, self.structure.unflatten([0] * len(self.shapes)))
            )
            for leaf, shape in zip(leaves, self.shapes, strict=True):
                np.broadcast_to(np.broadcast_to(0, np.shape(leaf)), shape)
        except ValueError:
            raise ValueError(
                f"{name} must be one number or be shaped like {source}, {self}, "
                f"but is {Layout.of(tree)}."
            ) from None
        return leaves

    def broadcast(
        self, tree: PyTree, dtype: DTypeLike, name: str, source: str, missing: float | None = None
    ) -> Float[Array, " n"]:
        """The vector of a number, or of a pytree whose leaves broadcast to this layout's."""
        pairs = zip(self.spread(tree, missing, name, source), self.shapes, strict=True)
        return self.flatten([jnp.broadcast_to(jnp.asarray(a, dtype), shape) for a, shape in pairs])

    def __str__(self) -> str:
        text = str(self.structure).removeprefix("PyTreeDef(").removesuffix(")")
        for shape in self.shapes:
            text = text.replace("*", f"array{list(shape)}", 1)
        return text
