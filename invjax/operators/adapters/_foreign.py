"""Other libraries' operators: SciPy's and PyLops' by host callback, and Lineax's."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from invjax._core import checks
from invjax._core.checks import Shape
from invjax._core.traced import ByIdentity
from invjax.operators._base import Operator
from invjax.operators.adapters._function import Function


class _HostProduct(eqx.Module):
    """A product by the user's operator. Equal ones share a compiled program."""

    handle: ByIdentity = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        result = jax.ShapeDtypeStruct((int(self.handle.value.shape[self.transposed]),), x.dtype)
        return jax.pure_callback(self._on_host, result, x, vmap_method="expand_dims")

    def _on_host(self, x: Any) -> np.ndarray:
        apply = self.handle.value.rmatvec if self.transposed else self.handle.value.matvec
        # Copies, because XLA's buffers are read-only and some operators work in place.
        out = np.stack([np.ravel(apply(vector)) for vector in np.array(x).reshape(-1, x.shape[-1])])
        return out.astype(x.dtype, casting="same_kind").reshape(*x.shape[:-1], -1)


def wrap_foreign(operator: Any, name: str) -> Operator:
    """Wrap anything with `shape`, `matvec` and `rmatvec`."""
    rows, columns = checks.as_shape(operator.shape, f"the shape of {name}")
    if np.issubdtype(getattr(operator, "dtype", None) or float, np.complexfloating):
        checks.check_real(operator.dtype, name)
    try:
        operator.rmatvec(np.zeros(rows))
    except NotImplementedError:
        raise TypeError(f"{name} has no adjoint. Give the LinearOperator an rmatvec.") from None
    forward, adjoint = (_HostProduct(ByIdentity(operator), flag) for flag in (False, True))
    return Function(forward, adjoint, (columns,), (rows,))


class Lineax(Operator):
    """A Lineax operator. An input or output that is a pytree of arrays is flattened to a vector."""

    operator: Any

    @property
    def in_shape(self) -> Shape:
        return _shape_of(self.operator.in_structure())

    @property
    def out_shape(self) -> Shape:
        return _shape_of(self.operator.out_structure())

    @property
    def dtype(self) -> np.dtype | None:
        return checks.common_precision(*jax.tree.leaves(self.operator.in_structure()))

    def astype(self, dtype: DTypeLike) -> Self:
        return self  # Lineax fixes the dtype of its input

    def apply(self, x: Array) -> Array:
        leaves, structure = jax.tree.flatten(self.operator.in_structure())
        parts = jnp.split(x.ravel(), np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1])
        pairs = zip(parts, leaves, strict=True)
        vector = jax.tree.unflatten(
            structure, [p.reshape(like.shape).astype(like.dtype) for p, like in pairs]
        )
        out = [part.ravel().astype(x.dtype) for part in jax.tree.leaves(self.operator.mv(vector))]
        return jnp.concatenate(out).reshape(self.out_shape)


def _shape_of(structure: Any) -> Shape:
    leaves = jax.tree.leaves(structure)
    return leaves[0].shape if len(leaves) == 1 else (sum(math.prod(x.shape) for x in leaves),)
