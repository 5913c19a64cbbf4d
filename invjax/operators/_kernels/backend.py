"""Loading the C++ kernels, and making a primitive that uses them on the CPU."""

import ctypes
import functools
import importlib.metadata
import importlib.util
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from invjax._core.checks import check_choice, warn

_LIBRARY = "invjax.operators._kernels._native"
_LARGE = 100_000  # entries


def backend() -> Literal["native", "jax"]:
    """What runs sparse products and row sweeps on the CPU: the C++ kernels, or plain JAX.

    It is `"jax"` if the kernels were not built, or if the environment has `INVJAX_BACKEND=jax`.
    """
    choice = os.environ.get("INVJAX_BACKEND") or None
    check_choice(choice, ("native", "jax", None), "INVJAX_BACKEND")
    if choice == "jax":
        return "jax"
    if (obstacle := _register()) and choice == "native":
        raise RuntimeError(f"INVJAX_BACKEND=native, but {obstacle}")
    return "jax" if obstacle else "native"


def use_native(entries: int) -> bool:
    """Whether to lower to the kernels. A large matrix that misses them unasked is told once."""
    native = backend() == "native"
    if not native and entries > _LARGE and not os.environ.get("INVJAX_BACKEND"):
        _warn_once_of_slow_path()
    return native


@functools.cache
def _warn_once_of_slow_path() -> None:
    if jax.default_backend() == "cpu":
        warn(f"Sparse matrices are on the slow path, because {_register()}")


@functools.cache
def _register() -> str | None:
    """Hand the kernels to XLA. Returns what prevented it, if anything did."""
    spec = importlib.util.find_spec(_LIBRARY)
    if spec is None or spec.origin is None:
        return "invjax's kernels were not built. Install a C++17 compiler, then reinstall invjax."
    try:
        library = ctypes.CDLL(spec.origin)
    except OSError as error:
        return f"invjax's kernels did not load ({error}). Reinstall invjax."
    library.invjax_jaxlib_version.restype = ctypes.c_char_p
    built, running = library.invjax_jaxlib_version().decode(), importlib.metadata.version("jaxlib")
    # A handler newer than the runtime would stop the whole CPU backend from starting.
    if _release(built) > _release(running):
        return f"invjax's kernels need jaxlib {built}, and this is {running}. Upgrade jaxlib."
    for name in ("invjax_product", "invjax_sweep"):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    return None


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def make_primitive(
    name: str, definition: Callable, kernel: Callable, *, multiple_results: bool
) -> Primitive:
    """A primitive that lowers to `kernel` on the CPU if bound with `native=True`.

    Everywhere else it lowers to `definition`.
    """
    primitive = Primitive(name)
    primitive.multiple_results = multiple_results

    @functools.partial(jax.jit, static_argnums=0)
    def compiled(params: tuple, *operands: Array) -> Any:
        return primitive.bind(*operands, **dict(params))

    def eagerly(*operands: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(tuple(params.items()), *operands)

    def portable(*operands: Array, native: bool, **params: Any) -> Any:
        return definition(*operands, **params)

    def on_cpu(*operands: Array, native: bool, **params: Any) -> Any:
        return (kernel if native else definition)(*operands, **params)

    primitive.def_impl(eagerly)
    mlir.register_lowering(primitive, mlir.lower_fun(portable, multiple_results))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results), platform="cpu")
    return primitive


def one_by_one(function: Callable, operands: Sequence[Array], axes: Sequence[int | None]) -> Any:
    """Batch by a loop, for items that do not share a matrix. The results' batch axis is 0."""
    pairs = list(zip(operands, axes, strict=True))

    def call(items: list[Array | None]) -> Any:
        merged = zip(operands, items, strict=True)
        return function(*(whole if item is None else item for whole, item in merged))

    return jax.lax.map(call, [None if at is None else jnp.moveaxis(x, at, 0) for x, at in pairs])
