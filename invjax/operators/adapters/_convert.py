"""Turning what users hold into an operator."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from invjax._core import checks
from invjax.operators._base import Operator, Sparse
from invjax.operators._dense import Dense
from invjax.operators._kernels import csr
from invjax.operators._kernels.csr import Entries
from invjax.operators.adapters._foreign import Lineax, wrap_foreign
from invjax.operators.adapters._subclass import check_subclasses


def as_operator(matrix: Any, *, name: str = "A") -> Operator:
    """Turn a matrix of any kind into an operator. Every verb calls this itself.

    Args:
        matrix: a two-dimensional array, a SciPy sparse matrix, a JAX `BCOO` or `BCSR`, a Lineax
            operator, a SciPy or PyLops `LinearOperator`, or an `Operator`. Sparse indices may be
            unsorted, and repeated ones add up. SciPy's and PyLops' operators run on the host, on
            flat vectors, and are differentiable in their input only. Each may be complex.
        name: what errors call the argument.

    Returns:
        An `Operator`. A sparse matrix is copied into it, so convert once to solve many times.

    Raises:
        TypeError: for anything else, or a `LinearOperator` without `rmatvec`.
        ValueError: for an array that is not a matrix, an entry that is not finite, or damaged
            indices; or for a subclass of `Operator` whose `apply` is not linear.

    Warns:
        UserWarning: outside `jit`, if the other hooks of such a subclass disagree with `apply`.

    Example:
        ```python
        import invjax as ij

        A = ij.as_operator([[1, 2], [3, 4], [5, 6]])
        assert (A.T @ (A @ [1, 0])).tolist() == [35, 44]
        ```
    """
    if isinstance(matrix, Operator):
        check_subclasses(matrix)
        return matrix
    if checks.is_scipy_sparse(matrix):
        return _from_scipy(matrix, name)
    if _is_a(matrix, "jax.experimental.sparse", "BCSR"):
        matrix = matrix.to_bcoo()
    if _is_a(matrix, "jax.experimental.sparse", "BCOO"):
        return _from_bcoo(matrix, name)
    if _is_a(matrix, "lineax", "MatrixLinearOperator"):
        return _from_array(matrix.matrix, name)
    if _is_a(matrix, "lineax", "AbstractLinearOperator"):
        for leaf in jax.tree.leaves((matrix.in_structure(), matrix.out_structure())):
            checks.check_numbers(leaf.dtype, name)
        return Lineax(matrix)
    if all(hasattr(matrix, attribute) for attribute in ("shape", "matvec", "rmatvec")):
        return wrap_foreign(matrix, name)
    if callable(matrix):
        raise TypeError(f"{name} is a function. Wrap it in operators.from_function(f, in_shape).")
    return _from_array(matrix, name)


def as_real_operator(matrix: Any, *, name: str = "A") -> Operator:
    """`as_operator`, where a complex matrix has no meaning."""
    operator = as_operator(matrix, name=name)
    checks.check_real(checks.number_dtype(operator), name)
    return operator


def _is_a(value: Any, module: str, name: str) -> bool:
    # Whoever holds one has imported its library, so there is no need to import it here.
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _matrix_shape(shape: tuple[int, ...], name: str) -> tuple[int, int]:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must be a matrix with rows and columns, but has shape {shape}.")
    return int(shape[0]), int(shape[1])


def _from_array(matrix: Any, name: str) -> Dense:
    array = checks.as_numbers(matrix, name)
    _matrix_shape(array.shape, name)
    checks.check_finite(array, name)
    return Dense(array, checks.own_precision(matrix) is None)


def _from_scipy(matrix: Any, name: str) -> Sparse:
    rows, columns = _matrix_shape(matrix.shape, name)
    checks.check_numbers(matrix.dtype, name)
    # A copy, because SciPy sorts in place. Its compiled routines trust the indices, so check first.
    own = matrix.copy() if matrix.format in ("csr", "csc", "bsr") else None
    try:
        if own is not None:
            own.check_format(full_check=True)
        else:
            entries = matrix.tocoo()
            own = scipy.sparse.coo_array((entries.data, entries.coords), shape=entries.shape)
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}.") from None
    own = own.astype(checks.number_dtype(matrix), copy=False).tocsr()
    own.sum_duplicates()
    _check_finite_entries(own, name)
    stored = csr.from_arrays(own.data, own.indices, own.indptr, columns)
    return Sparse(stored, (columns,), (rows,), checks.own_precision(matrix) is None)


def _check_finite_entries(matrix: Any, name: str) -> None:
    if not np.isfinite(matrix.data).all():
        entry = np.argmin(np.isfinite(matrix.data))
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        where = f"{name}[{row}, {matrix.indices[entry]}]"
        raise ValueError(f"{name} must be finite, but {where} is {matrix.data[entry]}.")


def _from_bcoo(matrix: Any, name: str) -> Sparse:
    shape = _matrix_shape(matrix.shape, name)
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    values = checks.as_numbers(matrix.data, name)
    checks.check_finite(values, f"{name}.data")
    xp: Any = jnp if checks.is_traced(matrix.indices) else np
    indices = xp.asarray(matrix.indices).astype(np.int32).T
    rows, columns = (xp.where(i < 0, i + n, i) for i, n in zip(indices, shape, strict=True))
    # BCOO pads with indices out of range, which stand for nothing.
    real = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    with jax.ensure_compile_time_eval():
        entries = Entries(
            xp.where(real, rows, 0), xp.where(real, columns, 0), jnp.where(real, values, 0)
        )
    stored = csr.from_entries(entries, shape)
    return Sparse(stored, shape[1:], shape[:1], checks.own_precision(matrix.data) is None)
