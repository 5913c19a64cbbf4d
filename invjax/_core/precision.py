"""Full precision for our matrix products and convolutions, and the user's own for theirs.

By default a GPU rounds the factors of a float32 product to 10 bits, and a TPU to 7. JAX writes the
setting in force into each product as it is traced, and derivatives and transposes inherit it. So
it is enough to trace our code inside `full_precision`, which `compiling.jit`, `derivative_rule`
and our primitives do.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

# The setting that the outermost `full_precision` replaced, or None outside all of them.
_replaced: contextvars.ContextVar[str | None] = contextvars.ContextVar("replaced", default=None)


def _users_setting() -> str:
    # A product with no setting would take ours when JAX batches or transposes it. "default" means
    # the same to XLA, and stays.
    current = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return _replaced.get() or current or "default"


@contextlib.contextmanager
def _setting(precision: str, replaced: str | None) -> Iterator[None]:
    token = _replaced.set(replaced)
    try:
        with jax.default_matmul_precision(precision):
            yield
    finally:
        _replaced.reset(token)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A context, or a decorator, in which every product keeps all the bits of its factors."""
    with _setting("highest", replaced=_users_setting()):
        yield


@contextlib.contextmanager
def users_precision() -> Iterator[None]:
    """A context, or a decorator, for calling a user's function as the user would have called it."""
    with _setting(_users_setting(), replaced=None):
        yield
