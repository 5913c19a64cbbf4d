"""Loading the C++ kernels."""

import ctypes
import functools
import importlib.metadata
import importlib.util
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

import jax
import numpy as np

from invjax._core.checks import check_choice, warn

_LIBRARY = "invjax.operators._kernels._native"
_HANDLERS = ("invjax_product", "invjax_squares", "invjax_sweep", "invjax_project", "invjax_swap")
_LARGE = 100_000  # entries


def backend() -> Literal["native", "jax"]:
    """What runs sparse products, sweeps and projections on the CPU: C++ kernels, or plain JAX.

    The first call starts JAX's devices, to try the kernels on them.

    Returns:
        `"native"` for the kernels. It is `"jax"` if they were not built, if this jaxlib refuses
            them, or if the environment has `INVJAX_BACKEND=jax`.

    Raises:
        RuntimeError: If the environment has `INVJAX_BACKEND=native`, and the kernels cannot run.

    Warns:
        UserWarning: Once, if the kernels were built and cannot run.
    """
    choice = os.environ.get("INVJAX_BACKEND") or None
    check_choice(choice, ("native", "jax", None), "INVJAX_BACKEND")
    if choice == "jax":
        return "jax"
    if (obstacle := _register()) is None:
        return "native"
    if choice == "native":
        raise RuntimeError(f"INVJAX_BACKEND=native, but {obstacle}")
    if importlib.util.find_spec(_LIBRARY) is not None:
        _warn_once_of_slow_path()
    return "jax"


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
    if _release(built) > _release(running):
        return f"invjax's kernels need jaxlib {built}, and this is {running}. Upgrade jaxlib."
    if not all(hasattr(library, name) for name in _HANDLERS):
        return "invjax's kernels were built from older sources. Reinstall invjax."
    try:
        # The caller may be inside a trace or a mesh, and a new thread is outside both.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(_register_and_try, library).result()
    except Exception as error:  # A later XLA may refuse with any kind of error.
        reason = str(error).strip().partition("\n")[0]
        return (
            f"jaxlib {running} refused invjax's kernels, which were built for {built} ({reason}). "
            "Everything works without them, in plain JAX, and INVJAX_BACKEND=jax chooses that "
            "without a warning. For speed, upgrade invjax, or reinstall it with pip's "
            "--no-build-isolation, which builds the kernels for this jaxlib."
        )
    return None


def _register_and_try(library: ctypes.CDLL) -> None:
    """Raises if XLA refuses the handlers, whether at registering, compiling or running.

    XLA promises to accept a handler for 12 months from the release of its headers. The handlers
    share those headers and what they ask of the runtime, so one product speaks for all.
    """
    # Until the CPU's client has started, JAX only queues a handler. A refusal would then stop the
    # client from starting, and with it every JAX program in the process.
    cpu = jax.local_devices(backend="cpu")[0]
    for name in _HANDLERS:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    values, x = np.array([2], np.float32), np.array([3], np.float32)
    indices, indptr = np.array([0], np.int32), np.array([0, 1], np.int32)
    call = jax.ffi.ffi_call("invjax_product", jax.ShapeDtypeStruct(x.shape, x.dtype))
    product = jax.jit(functools.partial(call, columns=np.int64(1), transposed=False))
    found = jax.device_get(product(*jax.device_put((values, indices, indptr, x), cpu)))
    if not np.array_equal(found, values * x):
        raise RuntimeError(f"a trial gave {found} for 2 times 3")


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
