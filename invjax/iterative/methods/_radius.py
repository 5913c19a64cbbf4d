"""The largest eigenvalue of a step's matrix, which limits its relaxation."""

from jaxtyping import Array, Float

from invjax._core import safe
from invjax._numerics.linear.power import largest_eigenvalue
from invjax._numerics.linear.probes import irregular
from invjax.operators import Operator


def spectral_radius(A: Operator, rows: Array, columns: Array, steps: int) -> Float[Array, ""]:
    """A lower bound on the largest eigenvalue of `diag(columns) A' diag(rows) A`, by powers.

    The start is a constant, close to the answer for a non-negative matrix, plus a fixed irregular
    pattern, which no symmetry of A can hide an eigenvector from.
    """
    root = safe.sqrt(columns)
    start = (irregular(A.in_size, rows.dtype) + 0.25).reshape(A.in_shape)

    def multiply(x: Array) -> Array:
        return root * A.apply_transpose(rows * A.apply(root * x))

    return largest_eigenvalue(multiply, start, steps)
