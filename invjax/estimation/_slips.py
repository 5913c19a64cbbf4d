"""Slips in a user's function that raise no error of their own, or one with no remedy."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from jax.extend import core

from invjax._core.checks import warn
from invjax._core.layout import Layout
from invjax._core.result import ModelWarning
from invjax._core.traced import Traced

_ELEMENTWISE = {"add", "sub", "mul", "div"}


@contextlib.contextmanager
def inner_failures_explained() -> Iterator[None]:
    """Add a remedy to the error with which a solver inside the model stops the whole search."""
    try:
        yield
    except RuntimeError as error:
        if (
            type(error).__name__ in ("EquinoxRuntimeError", "JaxRuntimeError")
            and "equinox" in str(error).lower()
        ):
            error.add_note(
                "A solver inside the model may have failed at a trial point of the fit. Give it "
                "throw=False (Diffrax, Optimistix, Lineax) and return NaN where it fails, so that "
                "the step is refused and the fit goes on."
            )
        raise


def warn_if_data_broadcast(function: Traced, y: Layout) -> None:
    """Warn if a column of m values meets a row of m, one from the data and one from the model."""
    if (m := _crossed_length(function.program, y.plain.shapes)) is not None:
        shape = next(shape for shape in y.plain.shapes if shape in ((m,), (m, 1), (1, m)))
        other = (m,) if shape == (m, 1) else (m, 1)
        warn(
            f"y has shape {shape} and the model has shape {other}, so they broadcast to "
            f"{(m, m)}: every datum is compared with every point of the model. If that is not "
            "meant, flatten the column with np.ravel.",
            ModelWarning,
        )


@functools.lru_cache(maxsize=256)
def _crossed_length(program: Any, shapes: tuple) -> int | None:
    lengths = {max(s) for s in shapes if s and s in ((max(s),), (max(s), 1), (1, max(s)))} - {1}
    found: list[int] = []

    def follow(jaxpr: Any, inputs: list[set[str]]) -> list[set[str]]:
        """For each output, which of x and y it depends on."""
        sources = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(var: Any) -> set[str]:
            return set() if isinstance(var, core.Literal) else sources.get(var, set())

        for eqn in jaxpr.eqns:
            operands = list(map(read, eqn.invars))
            outputs = [set().union(*operands)] * len(eqn.outvars)
            if eqn.primitive.name == "jit":
                outputs = follow(eqn.params["jaxpr"].jaxpr, operands)
            elif eqn.primitive.name in _ELEMENTWISE and {"x"} in operands and {"y"} in operands:
                pair = {var.aval.shape for var in eqn.invars}
                found.extend(m for m in lengths if pair == {(m, 1), (1, m)})
            sources.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    others: list[set[str]] = [set()] * (len(program.jaxpr.invars) - 2)
    follow(program.jaxpr, [*others, {"x"}, {"y"}])
    return found[0] if found else None
