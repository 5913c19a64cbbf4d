"""Settings of the process that last as long as a command."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from invjax.cli._cache import cache_folder, looked_after


@contextlib.contextmanager
def jax_settings() -> Iterator[None]:
    """float64, and a compilation cache unless the user has set JAX's own."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    settings: dict[str, object] = {"jax_enable_x64": True}
    folder = None if jax.config.values["jax_compilation_cache_dir"] else cache_folder()
    if folder:
        settings["jax_compilation_cache_dir"] = str(folder)
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    before = {name: getattr(jax.config, name) for name in settings}

    def apply(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(settings)
    try:
        with looked_after(folder) if folder else contextlib.nullcontext():
            yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise MemoryError from error
    finally:
        apply(before)


@contextlib.contextmanager
def _handling(number: signal.Signals, handler: Callable | signal.Handlers) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield  # signals reach only the main thread
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


def stop_on_termination() -> contextlib.AbstractContextManager[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, so that unfinished output is cleared away."""
    return _handling(signal.SIGTERM, signal.default_int_handler)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C and SIGTERM for a moment."""
    with _handling(signal.SIGINT, signal.SIG_IGN), _handling(signal.SIGTERM, signal.SIG_IGN):
        yield
