"""The dot-product test of an adjoint."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from invjax._core import checks
from invjax.operators._mismatch import mismatch
from invjax.operators.adapters._convert import as_operator


def adjoint_test(A: Any, *, rtol: float | None = None, key: PRNGKeyArray | None = None) -> float:
    """Check that `A.H` is the adjoint of `A`, by `<A x, y> = <x, A.H y>` for random x and y.

    They are complex if A is. For a real operator `A.H` is `A.T`.

    Args:
        A: anything that `as_operator` takes.
        rtol: the largest mismatch allowed. The default is the square root of the dtype's epsilon,
            which is far above rounding error and far below any mistake.
        key: draws x and y. The default is a fixed key.

    Returns:
        The mismatch, relative to the typical size of these products.

    Raises:
        AssertionError: if it is above `rtol`.
    """
    A = as_operator(A)
    rtol = float(np.sqrt(np.finfo(checks.working_dtype(A)).eps)) if rtol is None else rtol
    checks.check_positive(rtol, "rtol")
    if not (gap := mismatch(A, key)) <= rtol:
        raise AssertionError(
            f"A.H is not the adjoint of A: <A x, y> and <x, A.H y> differ by {gap:.2g} of "
            f"their size, and rtol is {rtol:.2g}."
        )
    return gap
