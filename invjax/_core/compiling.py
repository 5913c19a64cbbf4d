"""`jit` for the verbs: in full precision, and with a shorter wait at the first call."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax

from invjax._core.checks import is_traced
from invjax._core.precision import full_precision, users_precision

# XLA's older CPU emitters, while they exist, compile in half the time and run as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
# These compile several times as fast again, into code that is several times as slow.
_QUICK_OPTIONS = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
_quickly = contextvars.ContextVar("quickly", default=False)


@contextlib.contextmanager
def quickly(wanted: bool) -> Iterator[None]:
    """Compile without optimizing, for work so small that its run takes no time either way."""
    token = _quickly.set(wanted)
    try:
        yield
    finally:
        _quickly.reset(token)


class jit:
    """`equinox.filter_jit` in full precision, with compiler options.

    JAX allows those options only outside every trace.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        function = full_precision()(function)
        self.nested = eqx.filter_jit(function)
        self.outermost = eqx.filter_jit(function, compiler_options=_OPTIONS)  # type: ignore[call-overload]
        self.quick = eqx.filter_jit(function, compiler_options=_QUICK_OPTIONS | (_OPTIONS or {}))  # type: ignore[call-overload]
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        # Inside a caller's jit, even a new constant is traced.
        inside = is_traced(arguments, options, jax.device_put(0))
        compiled = self.nested if inside else self.quick if _quickly.get() else self.outermost
        # A user's function may be traced inside, so JAX's cache must be keyed by their setting.
        with users_precision():
            return compiled(*arguments, **options)
