"""Pytrees of arrays as flat vectors."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from invjax._core.checks import (
    Shape,
    as_numbers,
    as_real,
    check_finite,
    complex_dtype,
    working_dtype,
)


def named_leaves(tree: PyTree, name: str) -> list[tuple[str, Any]]:
    """Each leaf with the name by which a message calls it, such as y['counts']."""
    pairs = jax.tree.leaves_with_path(tree)
    return [(name + jax.tree_util.keystr(path), leaf) for path, leaf in pairs]


def entry_names(x: PyTree, root: str = "x") -> list[str]:
    """A name for each unknown, from its place in the pytree: `rate`, `peak.width[1]` or `x[0]`.

    A complex unknown has two, as in `x[0].real` and `x[0].imag`.
    """
    names = []
    for path, leaf in jax.tree.leaves_with_path(x):
        keys = (getattr(key, "key", getattr(key, "name", None)) for key in path)
        parts = (
            str(key) if name is None else f".{name}" for key, name in zip(path, keys, strict=True)
        )
        stem = "".join(parts)
        stem = stem[1:] if stem.startswith(".") else root + stem
        names += [
            stem + (str(list(index)) if index else "") + part
            for index in np.ndindex(np.shape(leaf))
            for part in ((".real", ".imag") if np.iscomplexobj(leaf) else ("",))
        ]
    return names


def is_numbers(node: Any) -> bool:
    """Whether this is a list of numbers, or of such lists, which stands for one array."""
    if not isinstance(node, list) or not node:
        return False
    return all(
        isinstance(item, int | float | complex | np.number) or is_numbers(item) for item in node
    )


def tree_dtype(*trees: PyTree) -> np.dtype:
    """The dtype to compute in: the widest that a leaf asks for, else the default float."""
    return working_dtype(*jax.tree.leaves(trees))


def as_arrays(
    tree: PyTree,
    name: str,
    dtype: DTypeLike | None = None,
    like: PyTree = None,
    *,
    real: bool = True,
) -> PyTree:
    """A pytree of real arrays, in which a list of numbers is one array.

    The exception is a list that stands where `like` has a list or tuple of the same length: each
    of its items then belongs to one of those.

    Without `dtype` a Python number stays one: it asks for no precision, and is never trained.
    Complex leaves are allowed if `real` is False.
    """

    def convert(path: tuple, leaf: Any) -> Any:
        if dtype is None and type(leaf) in (int, float):
            return float(leaf)
        if dtype is None and type(leaf) is complex and not real:
            return leaf
        return (as_real if real else as_numbers)(leaf, name + jax.tree_util.keystr(path), dtype)

    return jax.tree.map_with_path(convert, _aligned(tree, like), is_leaf=is_numbers)


def _aligned(tree: PyTree, like: PyTree) -> PyTree:
    """`tree`, with the sequences that match one of `like` made safe from becoming one array."""
    if type(tree) is dict and type(like) is dict:
        return {key: _aligned(item, like.get(key)) for key, item in tree.items()}
    if type(tree) in (list, tuple) and type(like) in (list, tuple) and len(tree) == len(like):
        items = [_aligned(*pair) for pair in zip(tree, like, strict=True)]
        if type(like) is list and is_numbers(items):
            items = [as_numbers(item, "an item of a list") for item in items]
        return type(like)(items)
    return tree


def check_finite_leaves(tree: PyTree, name: str) -> None:
    """Refuse NaN and infinity, saying in which leaf and where."""
    for label, leaf in named_leaves(tree, name):
        check_finite(leaf, label)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and shapes of a pytree, whose leaves are joined into one real vector.

    A complex leaf is held as a real array with a last axis for its two parts. That is its entry in
    `shapes` and what `unflatten` gives, so the numerics see real arrays only. `join` and the
    methods after it are for the user's side.
    """

    structure: Any
    shapes: tuple[Shape, ...]
    complex_leaves: tuple[bool, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        """The layout of a pytree."""
        leaves, structure = jax.tree.flatten(tree)
        flags = tuple(bool(np.iscomplexobj(leaf)) for leaf in leaves)
        shapes = (np.shape(leaf) + (2,) * flag for leaf, flag in zip(leaves, flags, strict=True))
        return cls(structure, tuple(shapes), flags)

    @property
    def plain(self) -> Self:
        """The layout of a real pytree with the user's own shapes."""
        pairs = zip(self.shapes, self.complex_leaves, strict=True)
        shapes = tuple(shape[:-1] if flag else shape for shape, flag in pairs)
        return type(self)(self.structure, shapes, (False,) * len(shapes))

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree) -> Float[Array, " n"]:
        """The vector of a pytree whose leaves have one precision."""
        leaves = [jnp.ravel(_with_parts(leaf)) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate(leaves) if leaves else jnp.zeros(0, working_dtype())

    def unflatten(self, vector: Array) -> PyTree:
        """The pytree of a vector. Leading axes are kept."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        leaves = [
            vector[..., end - math.prod(shape) : end].reshape(vector.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        return self.structure.unflatten(leaves)

    def join(self, vector: Array, combine: Callable = jax.lax.complex) -> PyTree:
        """The user's pytree of a vector, with `combine(real, imaginary)` for each complex leaf."""
        pairs = zip(jax.tree.leaves(self.unflatten(vector)), self.complex_leaves, strict=True)
        return self.structure.unflatten(
            combine(leaf[..., 0], leaf[..., 1]) if flag else leaf for leaf, flag in pairs
        )

    def join_sizes(self, vector: Array) -> PyTree:
        """`join` for deviations. That of a complex number is the root of its parts' variances."""
        return self.join(vector, jnp.hypot)

    def from_parts(self, real: PyTree, imaginary: PyTree) -> Array:
        """The vector of two real pytrees. A real leaf takes its entries from the first."""
        leaves = jax.tree.leaves(real), jax.tree.leaves(imaginary), self.complex_leaves
        return self.flatten(
            [jnp.stack([a, b], axis=-1) if flag else a for a, b, flag in zip(*leaves, strict=True)]
        )

    def for_both_parts(self, vector: Array) -> Array:
        """From a vector of the `plain` layout, one that gives both parts of an entry its value."""
        if not any(self.complex_leaves):
            return vector
        return self.from_parts(*[self.plain.unflatten(vector)] * 2)

    def conform(self, tree: PyTree, name: str, source: str) -> PyTree:
        """Like `match`, but a real leaf may stand for a complex one, and is returned as complex."""
        if any(self.complex_leaves) and Layout.of(tree).plain == self.plain:
            pairs = zip(jax.tree.leaves(tree), self.complex_leaves, strict=True)
            tree = self.structure.unflatten(
                leaf.astype(complex_dtype(leaf.dtype)) if flag else leaf for leaf, flag in pairs
            )
        self.match(tree, name, source)
        return tree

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
        for shape, flag in zip(self.plain.shapes, self.complex_leaves, strict=True):
            text = text.replace("*", f"{'complex ' * flag}array{list(shape)}", 1)
        return text


def _with_parts(leaf: Any) -> Any:
    return jnp.stack([jnp.real(leaf), jnp.imag(leaf)], axis=-1) if np.iscomplexobj(leaf) else leaf
