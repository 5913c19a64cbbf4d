"""Checks of an operator that a user wrote as a subclass, whose hooks may disagree."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from invjax._core import checks
from invjax.operators._base import NoEntriesError, Operator
from invjax.operators._mismatch import TOLERANCE, mismatch

# Above this many rows and columns together, the entries are not formed only to be checked.
_LARGEST_WITH_ENTRIES = 100_000
# The classes that have passed. A mistake is in the code, so one instance speaks for all.
_passed: weakref.WeakSet[type] = weakref.WeakSet()


def check_subclasses(operator: Operator) -> None:
    """Try each user's class in the operator on random arrays, the first time that it is seen."""

    def is_new(part: Any) -> bool:
        ours = type(part).__module__.startswith("invjax.")
        return isinstance(part, Operator) and not ours and type(part) not in _passed

    for part in filter(is_new, jax.tree.leaves(operator, is_new)):
        _check(part, type(part).__name__)


def _check(A: Operator, name: str) -> None:
    for side, shape in (("in_shape", A.in_shape), ("out_shape", A.out_shape)):
        if not isinstance(shape, tuple):
            raise TypeError(f"{name}.{side} must be a tuple, not {shape!r}.")
    dtype = checks.number_dtype(A)
    u, v = np.random.default_rng(0).standard_normal((2, *A.in_shape)).astype(dtype)
    first, second, both = (A.apply(jnp.asarray(x)) for x in (u, v, u + v))
    checks.check_shape(first, A.out_shape, f"The result of {name}.apply", "its out_shape")
    if checks.is_traced(first) or not jnp.isfinite(both).all():
        return
    if _differ(first + second, both):
        raise ValueError(
            f"{name}.apply must be linear, but a trial on random inputs shows that it is not. Move "
            "any constant term to the data, or give regularize a function and x0."
        )
    if type(A).apply_transpose is not Operator.apply_transpose and mismatch(A) > TOLERANCE:
        checks.warn(
            f"{name}.apply_transpose is not the transpose of apply, so solvers will not reach the "
            "least-squares solution. Mend it, or leave it out to have it derived."
        )
    elif _entries_differ(A, u, first):
        checks.warn(
            f"{name}.entries() is not the matrix of apply, so the methods that use the entries "
            "will solve another problem. Rows and columns are flat indices in C order."
        )
    else:
        _passed.add(type(A))


def _entries_differ(A: Operator, x: np.ndarray, image: jax.Array) -> bool:
    try:
        return A.in_size + A.out_size <= _LARGEST_WITH_ENTRIES and _differ(A.to_sparse() @ x, image)
    except NoEntriesError:
        return False


def _differ(a: jax.Array, b: jax.Array) -> bool:
    return bool(jnp.abs(a - b).max() > TOLERANCE * jnp.abs(b).max())
