"""Loading the C++ kernels."""

import ctypes
import functools
import importlib.metadata
import importlib.util
import os
import re
import sys
from typing import Literal

import jax

from invjax._core.checks import check_choice, warn

_LIBRARY = "invjax.operators._kernels._native"
_HANDLERS = ("invjax_product", "invjax_sweep", "invjax_project")
_LARGE = 100_000  # entries


def backend() -> Literal["native", "jax"]:
    """What runs sparse products, sweeps and projections on the CPU: C++ kernels, or plain JAX.

    Returns:
        `"native"` for the kernels. It is `"jax"` if they were not built, or if the environment has
            `INVJAX_BACKEND=jax`.
    """
    choice = os.environ.get("INVJAX_BACKEND") or None
    check_choice(choice, ("native", "jax", None), "INVJAX_BACKEND")
    if choice == "jax":
        return "jax"
    if (obstacle := _register()) and choice == "native":
        raise RuntimeError(f"INVJAX_BACKEND=native, but {obstacle}")
    return "jax" if obstacle else "native"


def instructions() -> str | None:
    """The instruction set that the kernels use in this process, if they are there."""
    spec = importlib.util.find_spec(_LIBRARY)
    if backend() == "jax" or spec is None:
        return None
    name = getattr(ctypes.CDLL(spec.origin), "invjax_instructions", None)
    if name is None:  # They were built from older sources.
        return None
    name.restype = ctypes.c_char_p
    return name().decode()


def use_native(entries: int) -> bool:
    """Whether to lower to the kernels. A large matrix that misses them unasked is told once."""
    native = backend() == "native"
    if not native and entries > _LARGE and not os.environ.get("INVJAX_BACKEND"):
        _warn_once_of_slow_path()
    return native


@functools.cache
def _warn_once_of_slow_path() -> None:
    if jax.default_backend() == "cpu":
        warn(f"Sparse matrices and projectors are on the slow path, because {_register()}")


@functools.cache
def _register() -> str | None:
    """Hand the kernels to XLA. Returns what prevented it, if anything did."""
    most = os.environ.get("INVJAX_INSTRUCTIONS") or None  # The kernels read it themselves.
    check_choice(most, ("baseline", "avx2", "avx512", None), "INVJAX_INSTRUCTIONS")
    spec = importlib.util.find_spec(_LIBRARY)
    if spec is None or spec.origin is None:
        remedy = "install GCC or Clang, and reinstall invjax"
        if sys.platform == "win32":
            remedy = "install invjax under WSL with GCC or Clang, since MSVC cannot build them"
        return (
            "invjax's kernels were not built. Everything works without them, in plain JAX, and "
            f"INVJAX_BACKEND=jax chooses that without a warning. For speed, {remedy}."
        )
    try:
        library = ctypes.CDLL(spec.origin)
    except OSError as error:
        return f"invjax's kernels did not load ({error}). Reinstall invjax."
    library.invjax_jaxlib_version.restype = ctypes.c_char_p
    built, running = library.invjax_jaxlib_version().decode(), importlib.metadata.version("jaxlib")
    # A handler newer than the runtime would stop the whole CPU backend from starting.
    if _release(built) > _release(running):
        return f"invjax's kernels need jaxlib {built}, and this is {running}. Upgrade jaxlib."
    if not all(hasattr(library, name) for name in _HANDLERS):
        return "invjax's kernels were built from older sources. Reinstall invjax."
    for name in _HANDLERS:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    return None


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
