"""Other libraries' operators: SciPy's and PyLops' by host callback, and Lineax's."""

import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike
from jaxtyping import Array

from invjax._core import checks
from invjax._core.checks import Shape
from invjax.operators._base import Operator


class _Handle:
    """Compares by the object that it holds, so that a second solve does not compile again."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator

    def __hash__(self) -> int:
        return id(self.operator)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Handle) and other.operator is self.operator


class Foreign(Operator):
    """Anything with `shape`, `matvec` and `rmatvec`. It is differentiable in its input only."""

    handle: _Handle = eqx.field(static=True)
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def _apply(self, x: Array) -> Array:
        return _host_p.bind(x.ravel(), handle=self.handle, transposed=False).reshape(self.out_shape)

    def _apply_transpose(self, y: Array) -> Array:
        return _host_p.bind(y.ravel(), handle=self.handle, transposed=True).reshape(self.in_shape)


def wrap_foreign(operator: Any, name: str) -> Foreign:
    rows, columns = checks.as_shape(operator.shape, f"the shape of {name}")
    if np.issubdtype(getattr(operator, "dtype", None) or float, np.complexfloating):
        checks.check_real(operator.dtype, name)
    try:
        operator.rmatvec(np.zeros(rows))
    except NotImplementedError:
        raise TypeError(f"{name} has no adjoint. Give the LinearOperator an rmatvec.") from None
    return Foreign(_Handle(operator), (columns,), (rows,))


def _on_host(x: Any, *, handle: _Handle, transposed: bool) -> np.ndarray:
    apply = handle.operator.rmatvec if transposed else handle.operator.matvec
    # Copies, because XLA's buffers are read-only and some operators work in place.
    out = np.stack([np.ravel(apply(vector)) for vector in np.array(x).reshape(-1, x.shape[-1])])
    return out.astype(x.dtype, casting="same_kind").reshape(*x.shape[:-1], -1)


def _abstract(x: Any, *, handle: _Handle, transposed: bool) -> Any:
    return x.update(shape=(*x.shape[:-1], int(handle.operator.shape[transposed])), weak_type=False)


def _by_callback(x: Array, **params: Any) -> Array:
    out = _abstract(jax.typeof(x), **params)
    shape = jax.ShapeDtypeStruct(out.shape, out.dtype)
    return jax.pure_callback(functools.partial(_on_host, **params), shape, x)


_host_p = Primitive("invjax_host_product")
_host_p.def_impl(lambda x, **params: jnp.asarray(_on_host(x, **params)))
_host_p.def_abstract_eval(_abstract)
mlir.register_lowering(_host_p, mlir.lower_fun(_by_callback, multiple_results=False))
ad.deflinear2(
    _host_p,
    lambda y, _, *, handle, transposed: [_host_p.bind(y, handle=handle, transposed=not transposed)],
)
batching.primitive_batchers[_host_p] = lambda operands, axes, **params: (
    _host_p.bind(jnp.moveaxis(operands[0], axes[0], 0), **params),
    0,
)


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

    def _absolute(self) -> Self:
        return self

    def _apply(self, x: Array) -> Array:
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
