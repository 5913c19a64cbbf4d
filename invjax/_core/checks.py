"""Checks and conversions of arguments. Every error names the argument."""

import functools
import inspect
import operator
import os
import sys
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

Shape = tuple[int, ...]


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_scipy_sparse(value: Any) -> bool:
    """Whoever holds such a matrix has imported `scipy.sparse`, and others need not wait for it."""
    return "scipy.sparse" in sys.modules and scipy.sparse.issparse(value)


def known_value(value: Any) -> np.ndarray | None:
    """The value on the host, or None under `jit` and `vmap`. It is known under `grad` alone."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None  # other processes hold parts of it
    return None if value is None else np.asarray(value)


def is_false(condition: Any) -> bool:
    """Whether a scalar condition is known not to hold. A traced one is left to the status."""
    known = known_value(condition)
    return known is not None and not known


def all_hold(*flags: Any) -> Any:
    """Whether all the flags hold, without a call of JAX for those that are known."""
    traced = [flag for flag in flags if is_traced(flag)]
    known = np.asarray(all(flag for flag in flags if not is_traced(flag)))
    return jnp.all(jnp.stack([known, *traced])) if traced else known


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the user's own line."""
    roots = (Path(__file__).parents[1], Path(eqx.__file__).parent, Path(jax.__file__).parent)
    libraries = tuple(f"{root}{os.sep}" for root in roots)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(libraries):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def default_float() -> np.dtype:
    """float64 when x64 is on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def own_precision(value: Any) -> np.dtype | None:
    """The real dtype of a value's precision: None for integers and Python numbers."""
    dtype = getattr(value, "dtype", None)
    if dtype is None or getattr(value, "weak_type", False):
        return None
    if not jnp.issubdtype(dtype, jnp.inexact):
        return None
    return default_float() if jnp.finfo(dtype).bits > 32 else np.dtype(np.float32)


def common_precision(*values: Any) -> np.dtype | None:
    """The widest precision that the values (arrays or operators) ask for, if any does."""
    asked = [dtype for dtype in map(own_precision, values) if dtype is not None]
    return max(asked, key=lambda dtype: dtype.itemsize, default=None)


def working_dtype(*values: Any) -> np.dtype:
    """The dtype to compute in: the widest that the values ask for, else the default float."""
    dtype = common_precision(*values)
    return default_float() if dtype is None else dtype


def is_complex(*values: Any) -> bool:
    """Whether any of these operators, arrays, numbers or pytrees of them is complex."""

    def is_operator(value: Any) -> bool:
        return hasattr(type(value), "_complex")

    def one(leaf: Any) -> bool:
        if is_operator(leaf):
            return leaf._complex
        return isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", 0), "kind", "") == "c"

    return any(map(one, jax.tree.leaves(values, is_leaf=is_operator)))


def complex_dtype(dtype: DTypeLike) -> np.dtype:
    """The complex dtype of the same precision."""
    return np.promote_types(dtype, np.complex64)


def number_dtype(*values: Any) -> np.dtype:
    """The `working_dtype` of the values, made complex if any of them is."""
    dtype = working_dtype(*values)
    return complex_dtype(dtype) if is_complex(*values) else dtype


@functools.cache
def _warn_once_of_truncation() -> None:
    warn(
        "float64 input is being cut to float32 because JAX's x64 mode is off. To keep float64, "
        'call jax.config.update("jax_enable_x64", True) first, or set JAX_ENABLE_X64=1.'
    )


def check_real(dtype: DTypeLike, name: str) -> None:
    """Refuse complex and non-numeric dtypes, and warn once if float64 cannot be kept."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex, but must be real.")
    check_numbers(dtype, name)


def check_numbers(dtype: DTypeLike, name: str) -> None:
    """Refuse non-numeric dtypes, and warn once if double precision cannot be kept."""
    if not (jnp.issubdtype(dtype, jnp.number) or jnp.issubdtype(dtype, jnp.bool_)):
        raise TypeError(f"{name} must hold numbers, but has dtype {dtype}.")
    if dtype in (np.float64, np.complex128) and default_float() != np.float64:
        _warn_once_of_truncation()


def as_real(value: Any, name: str, dtype: DTypeLike | None = None) -> Float[Array, "..."]:
    """A real floating-point JAX array, in `dtype` or else in the value's own precision."""
    array = as_numbers(value, name, dtype)
    check_real(array.dtype, name)
    return array


def as_numbers(value: Any, name: str, dtype: DTypeLike | None = None) -> Inexact[Array, "..."]:
    """Like `as_real`, but a complex value is allowed, and stays complex whatever `dtype` is."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, and give them weight 0.")
    if not hasattr(value, "dtype") and is_traced(value):
        value = jnp.asarray(value)
    array = value
    if not isinstance(value, jax.Array):
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
        if array.dtype == object:
            raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}.")
    # Python floats are not a request for float64.
    if hasattr(value, "dtype") or array.dtype not in (np.float64, np.complex128):
        check_numbers(array.dtype, name)
    # Staying concrete under a caller's jit keeps the value open to checks.
    with jax.ensure_compile_time_eval():
        target = working_dtype(value) if dtype is None else dtype
        target = complex_dtype(target) if array.dtype.kind == "c" else target
        if isinstance(array, jax.Array):
            return jnp.asarray(array, target)
        return jax.device_put(array.astype(target, copy=False))


def as_scalar(value: Any, name: str) -> Float[Array, ""]:
    """A hyperparameter as an array leaf, so that a sweep over it compiles once."""
    array = as_real(value, name)
    if array.ndim != 0:
        raise ValueError(
            f"{name} must be one number, but has shape {array.shape}. Use jax.vmap for several."
        )
    return array


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A Python integer of at least `minimum`."""
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer known before tracing, not {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}.")
    return count


def as_shape(value: Any, name: str) -> Shape:
    """A tuple of positive integers. One integer stands for a vector."""
    sizes = value if np.iterable(value) else (value,)
    return tuple(as_count(size, f"each size in {name}") for size in sizes)


def as_key(key: Any) -> PRNGKeyArray:
    """The user's random key, or the fixed default."""
    if key is None:
        return jax.random.key(0)
    if hasattr(key, "dtype"):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")


def check_shape(array: Any, shape: Shape, name: str, source: str = "") -> None:
    """Refuse an array of another shape. `source` says where `shape` comes from."""
    if array.shape != shape:
        why = f" ({source})" if source else ""
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}{why}.")


def check_choice(value: Any, choices: Collection[Any], name: str) -> None:
    """Refuse an option that is not one of `choices`."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def refuse_where(bad: np.ndarray, values: np.ndarray, name: str, requirement: str) -> None:
    """Raise if any of `bad` is set, naming the first such entry of `values`."""
    if not np.any(bad):
        return
    if values.ndim == 0:
        raise ValueError(f"{name} must be {requirement}, not {values.item():g}.")
    first = np.unravel_index(np.argmax(bad), values.shape)
    others = np.count_nonzero(bad) - 1
    raise ValueError(
        f"{name} must be {requirement}, but {name}[{', '.join(map(str, first))}] is "
        f"{values[first]:g}" + (f" (and {others} more are not)." if others else ".")
    )


def check_finite(value: Any, name: str) -> None:
    """Refuse NaN and infinity, saying where. A traced value is left to the status."""
    if (known := known_value(value)) is not None:
        refuse_where(~np.isfinite(known), known, name, "finite")


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> None:
    """Refuse values that are not finite and positive. A traced value is left to the status."""
    if (known := known_value(value)) is not None:
        good = np.isfinite(known) & (known >= 0 if or_zero else known > 0)
        refuse_where(~good, known, name, "finite and " + ("at least 0" if or_zero else "above 0"))


def check_between(value: Any, name: str, low: float, high: float) -> None:
    """Refuse values outside the open interval. A traced value is left to the status."""
    if (known := known_value(value)) is not None:
        inside = (known > low) & (known < high)
        refuse_where(~inside, known, name, f"above {low:g} and below {high:g}")


def cast_floats(tree: Any, dtype: DTypeLike) -> Any:
    """The pytree with every floating-point array leaf in `dtype`. Complex ones stay complex."""

    def cast(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        target = complex_dtype(dtype) if leaf.dtype.kind == "c" else dtype
        return leaf if leaf.dtype == target else leaf.astype(target)

    return jax.tree.map(cast, tree)
