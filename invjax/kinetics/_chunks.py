"""Running a study over any number of curves, in chunks of a size that is compiled once."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from invjax._core.progress import progress
from invjax._core.status import Status
from invjax.kinetics._problem import Answer
from invjax.kinetics._study import Rows, Study


@eqx.filter_jit
def _fit_chunk(study: Study, rows: Rows) -> tuple[Answer, Array]:
    return study.fit(rows)


@eqx.filter_jit
def fit_traced(study: Study, data: Rows) -> Answer:
    """Fit everything in one program. The leaves of `data` have the curves' leading shape."""
    shape = data.wanted.shape
    count = math.prod(shape)
    chunks = -(-count // study.chunk_sizes()[1])
    size = -(-count // chunks)

    def split(leaf: Array) -> Array:
        rows = leaf.reshape(count, *leaf.shape[len(shape) :])
        padding = [(0, chunks * size - count)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, padding).reshape(chunks, size, *rows.shape[1:])

    def join(leaf: Array) -> Array:
        return jax.lax.collapse(leaf, 0, 2)[:count].reshape(*shape, *leaf.shape[2:])

    answers = jax.lax.map(lambda rows: study.fit(rows)[0], jax.tree.map(split, data))
    return jax.tree.map(join, answers)


def fit_on_host(study: Study, data: Rows, dtype: np.dtype) -> tuple[Answer, np.ndarray, np.ndarray]:
    """Fit the wanted curves only, with progress. Nothing here depends on their number to compile.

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
        return rows._replace(wanted=numbers < places.size)

    whole: Any = None
    for first in progress(range(0, places.size, size), "Fitting"):
        rows = rows_from(first)
        answer, uptake = _fit_chunk(study, rows)
        part = jax.device_get((answer, rows.values, uptake))
        whole = whole or jax.tree.map(
            lambda a: np.empty((places.size, *a.shape[1:]), a.dtype), part
        )
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[first : first + size] = source[: places.size - first]
    return whole


def spread(answer: Answer, wanted: np.ndarray) -> Answer:
    """The answers in their places, on the device. The fitted curves stay compact under a mask."""

    def place(rows: np.ndarray, nothing: float | None = None) -> Array:
        if not wanted.all():
            nothing = (np.nan if rows.dtype.kind == "f" else 0) if nothing is None else nothing
            inside, rows = rows, np.full((wanted.size, *rows.shape[1:]), nothing, rows.dtype)
            rows[wanted.ravel()] = inside
        return jax.device_put(rows.reshape((*wanted.shape, *rows.shape[1:])))

    fitted = place(np.asarray(answer.fitted)) if wanted.all() else jax.device_put(answer.fitted)
    code = place(np.asarray(answer.code), int(Status.MASKED))
    rest = jax.tree.map(place, answer._replace(fitted=None, code=None))  # type: ignore[arg-type]
    return rest._replace(fitted=fitted, code=code)
