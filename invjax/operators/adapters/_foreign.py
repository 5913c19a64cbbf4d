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
from invjax._core.complex_parts import on_both_parts
from invjax._core.precision import users_precision
from invjax._core.traced import ByIdentity
from invjax.operators._base import Operator
from invjax.operators.adapters._function import Function


class _HostProduct(eqx.Module):
    """A product by the user's operator. Equal ones share a compiled program."""

    handle: ByIdentity = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)
    gives_complex: bool = eqx.field(static=True)

    def _result_dtype(self, x: Any) -> np.dtype:
        return checks.complex_dtype(x.dtype) if self.gives_complex else np.finfo(x.dtype).dtype

    def __call__(self, x: Array) -> Array:
        size = int(self.handle.value.shape[self.transposed])
        result = jax.ShapeDtypeStruct((size,), self._result_dtype(x))
        return jax.pure_callback(self._on_host, result, x, vmap_method="expand_dims")

    def _on_host(self, x: Any) -> np.ndarray:
        apply = self._transpose if self.transposed else self.handle.value.matvec
        # Copies, because XLA's buffers are read-only and some operators work in place.
        out = np.stack([np.ravel(apply(vector)) for vector in np.array(x).reshape(-1, x.shape[-1])])
        return out.astype(self._result_dtype(x), casting="same_kind").reshape(*x.shape[:-1], -1)

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        x = np.conj(self.handle.value.rmatvec(np.conj(y)))
        return x.real if np.iscomplexobj(y) and not self.gives_complex else x


def wrap_foreign(operator: Any, name: str) -> Operator:
    """Wrap anything with `shape`, `matvec` and `rmatvec`."""
    rows, columns = checks.as_shape(operator.shape, f"the shape of {name}")
    declared = np.issubdtype(getattr(operator, "dtype", None), np.complexfloating)
    try:
        trial = operator.rmatvec(np.zeros(rows, complex if declared else float))
    except NotImplementedError:
        raise TypeError(f"{name} has no adjoint. Give the LinearOperator an rmatvec.") from None
    gives_complex = declared or np.iscomplexobj(trial)
    # PyLops clears `clinear` on an operator that takes real input only, such as a real FFT.
    takes_complex = gives_complex and bool(getattr(operator, "clinear", True))
    forward = _HostProduct(ByIdentity(operator), False, gives_complex)
    transpose = _HostProduct(ByIdentity(operator), True, takes_complex)
    return Function(forward, transpose, (columns,), (rows,), None, takes_complex, gives_complex)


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

    @property
    def _complex(self) -> bool:
        return checks.is_complex(self.operator.in_structure(), self.operator.out_structure())

    def astype(self, dtype: DTypeLike) -> Self:
        return self  # Lineax fixes the dtype of its input

    @users_precision()
    def apply(self, x: Array) -> Array:
        leaves, structure = jax.tree.flatten(self.operator.in_structure())
        if jnp.iscomplexobj(x) and not all(map(checks.is_complex, leaves)):
            return on_both_parts(self.apply, x)
        dtype = checks.complex_dtype(x.dtype) if self._complex else x.dtype
        parts = jnp.split(x.ravel(), np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1])
        pairs = zip(parts, leaves, strict=True)
        vector = jax.tree.unflatten(
            structure, [p.reshape(like.shape).astype(like.dtype) for p, like in pairs]
        )
        out = [part.ravel().astype(dtype) for part in jax.tree.leaves(self.operator.mv(vector))]
        return jnp.concatenate(out).reshape(self.out_shape)


def _shape_of(structure: Any) -> Shape:
    leaves = jax.tree.leaves(structure)
    return leaves[0].shape if len(leaves) == 1 else (sum(math.prod(x.shape) for x in leaves),)
