"""`jit` for the verbs, with a shorter wait at the first call."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from invjax._core.checks import is_traced

# XLA's older CPU emitters, while they exist, compile in half the time and run as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


class jit:
    """`equinox.filter_jit`, with compiler options. JAX allows those only outside every trace."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.nested = eqx.filter_jit(function)
        self.outermost = eqx.filter_jit(function, compiler_options=_OPTIONS)  # type: ignore[call-overload]
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        # Inside a caller's jit, even a new constant is traced.
        inside = is_traced(arguments, options, jax.device_put(0))
        return (self.nested if inside else self.outermost)(*arguments, **options)
