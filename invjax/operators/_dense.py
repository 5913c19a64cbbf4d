"""A matrix held as an array."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from invjax._core.checks import Shape, cast_floats, is_traced
from invjax.operators._base import Assembled
from invjax.operators._kernels import csr
from invjax.operators._kernels.csr import Csr, Entries

# Accelerators otherwise multiply float32 at a lower precision.
_EXACT = jax.lax.Precision.HIGHEST


class Dense(Assembled):
    """A matrix held as a two-dimensional array."""

    matrix: Inexact[Array, "rows columns"]
    follows_input: bool = eqx.field(static=True, default=False)

    @property
    def in_shape(self) -> Shape:
        return self.matrix.shape[-1:]

    @property
    def out_shape(self) -> Shape:
        return self.matrix.shape[-2:-1]

    def to_dense(self) -> Inexact[Array, "rows columns"]:
        return self.matrix

    def apply(self, x: Array) -> Array:
        return jnp.matmul(cast_floats(self.matrix, x.dtype), x, precision=_EXACT)

    def apply_transpose(self, y: Array) -> Array:
        return jnp.matmul(y, cast_floats(self.matrix, y.dtype), precision=_EXACT)

    def entries(self) -> Entries:
        # A traced zero must stay an entry: it may have a derivative.
        if is_traced(self.matrix):
            return self._csr().entries()
        matrix = np.asarray(self.matrix)
        rows, columns = np.nonzero(matrix)
        return Entries(rows, columns, jnp.asarray(matrix[rows, columns]))

    def _csr(self) -> Csr:
        if not is_traced(self.matrix):
            return super()._csr()
        m, n = self.matrix.shape
        indices = jnp.tile(jnp.arange(n, dtype=csr.index_dtype(n)), m)
        return Csr(self.matrix.ravel(), indices, n * jnp.arange(m + 1, dtype=jnp.int32), n, n)
