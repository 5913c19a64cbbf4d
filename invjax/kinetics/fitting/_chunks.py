"""Running a study over any number of curves, in chunks of a size that is compiled once."""

import collections
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from invjax._core.batching import batch_mesh, over_devices
from invjax._core.compiling import jit
from invjax._core.progress import progress
from invjax._core.status import Status
from invjax.kinetics.fitting._derivatives import with_honest_derivatives
from invjax.kinetics.fitting._study import Rows, Study
from invjax.kinetics.methods import Answer

# Each chunk in flight holds some tens of megabytes.
_MOST_THREADS = 8


@jit
def fit_traced(study: Study, data: Rows) -> Answer:
    """Fit everything in one program. The leaves of `data` have the curves' leading shape.

    The costly stages work in chunks themselves.
    """
    shape = data.wanted.shape
    rows = jax.tree.map(lambda a: a.reshape(math.prod(shape), *a.shape[len(shape) :]), data)
    answer = with_honest_derivatives(study, rows, over_devices(study.fit, rows)[0])
    return jax.tree.map(lambda a: a.reshape((*shape, *a.shape[1:])), answer)


def fit_on_host(study: Study, data: Rows, dtype: np.dtype) -> tuple[Answer, np.ndarray, np.ndarray]:
    """Fit the wanted curves only, with progress. Another number of them compiles nothing new.

    It returns the answers, the curves and their uptakes, with one row for each wanted curve.
    """
    data = jax.tree.map(lambda leaf: np.asarray(leaf)[None], data)
    places = np.flatnonzero(data.wanted)
    few, many = study.chunk_sizes()
    size = few if places.size <= few else many

    def rows_from(first: int) -> Rows:
        numbers = first + np.arange(size)
        index = np.unravel_index(places[np.minimum(numbers, places.size - 1)], data.wanted.shape)
        rows = jax.tree.map(lambda leaf: leaf[index].astype(dtype, copy=False), data)
        return jax.device_put(rows._replace(wanted=numbers < places.size))

    firsts = range(0, places.size, size)
    if len(firsts) == 1:
        return jax.tree.map(lambda a: np.asarray(a)[: places.size], _fit_chunk(study, rows_from(0)))
    # Settings such as x64 belong to this thread, so the others are handed a compiled program.
    compiled = _fit_chunk.outermost.lower(study, rows_from(0)).compile()
    parts = _in_threads(lambda rows: jax.device_get(compiled(study, rows)), map(rows_from, firsts))
    whole: Any = None
    for first, part in zip(firsts, progress(parts, "Fitting", total=len(firsts)), strict=True):
        whole = whole or jax.tree.map(
            lambda a: _aligned((places.size, *a.shape[1:]), a.dtype), part
        )
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[first : first + size] = source[: places.size - first]
    return whole


@jit
def _fit_chunk(study: Study, rows: Rows) -> tuple[Answer, Array, Array]:
    answer, uptake = over_devices(study.fit, rows)
    return answer, rows.values, uptake


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX can take over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    spare = np.empty(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, with one item at work on each core: a chunk's kernels are too small to share out."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Programs that span devices must start in one order on all of them.
    threads = min(cores or 1, _MOST_THREADS) if batch_mesh.value is None else 1
    pending: collections.deque[Future] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def place(rows: Any, wanted: np.ndarray, nothing: Status | None = None) -> Array:
    """One row for each wanted curve, put in its place and on the device."""
    if not wanted.all():
        fill = (np.nan if rows.dtype.kind == "f" else 0) if nothing is None else int(nothing)
        inside, rows = rows, np.full((wanted.size, *rows.shape[1:]), fill, rows.dtype)
        rows[wanted.ravel()] = inside
    return jax.device_put(rows.reshape((*wanted.shape, *rows.shape[1:])))
