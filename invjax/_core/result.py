"""The base of every result, and the warnings for a failed solve and a doubtful model."""

from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from invjax._core.checks import is_traced, warn
from invjax._core.status import Status


class SolveWarning(UserWarning):
    """A solve ended without success. The result's `status` says why."""


class ModelWarning(UserWarning):
    """The solve did its job, but the data cast doubt on the model or on its noise.

    Examples are correlated residuals, or an unknown that no datum sees. The message names the
    remedy. `status` is left alone, and the finding is also a field of the result, which is how to
    read it under `jit` or in a batch. It is not a `SolveWarning`.
    """


class Result(eqx.Module):
    """An immutable result with a status and a short `repr`."""

    _code: Int[Array, "..."]

    # The attributes that `repr` shows after the status.
    _shown: ClassVar[tuple[str, ...]] = ()

    @property
    def status(self) -> Status | Int[Array, "..."]:
        """A `Status`; in a batch or under `jit`, an integer array that compares with one."""
        if is_traced(self._code) or np.ndim(self._code) > 0:
            return self._code
        return Status(int(self._code))

    @property
    def success(self) -> Bool[Array, "..."]:
        """Whether the status is `Status.SUCCESS`."""
        return self._code == int(Status.SUCCESS)

    def __repr__(self) -> str:
        values = ((name, getattr(self, name)) for name in self._shown)
        shown = [f"{name}={_brief(value)}" for name, value in values if value is not None]
        return f"{type(self).__name__}({', '.join([f'status={_tally(self._code)}', *shown])})"


def warn_if_failed(result: Result, verb: str) -> None:
    """Warn about a single failed solve. A batch or a traced solve has only its statuses."""
    status = result.status
    if isinstance(status, Status) and status != Status.SUCCESS:
        warn(f"{verb} ended with {status.name}. {status.message}", SolveWarning)


def _tally(code: Array) -> str:
    if is_traced(code) or not eqx.is_array(code):
        return _brief(code)
    if code.ndim == 0:
        return Status(int(code)).name
    codes, counts = np.unique(np.asarray(code), return_counts=True)
    pairs = zip(codes, counts, strict=True)
    return "{" + ", ".join(f"{Status(int(c)).name}: {n}" for c, n in pairs) + "}"


def _brief(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_brief(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return eqx.tree_pformat(value, width=10_000)
    if is_traced(value) or value.ndim > 1 or value.size > 4:
        return f"{value.dtype}{list(value.shape)}"
    style = ".4g" if value.dtype.kind in "fc" else ""
    text = ", ".join(format(item, style) for item in np.asarray(value).ravel().tolist())
    return f"[{text}]" if value.ndim else text
