"""Linear maps as pytrees that keep the shapes of their arrays."""

from invjax.operators._adjoint_test import adjoint_test
from invjax.operators._base import Operator
from invjax.operators._blocks import kron, stack
from invjax.operators._convert import as_operator
from invjax.operators._convolution import convolution
from invjax.operators._diagonal import diagonal, identity
from invjax.operators._difference import difference
from invjax.operators._function import from_function
from invjax.operators._kernels.backend import backend

__all__ = [
    "Operator",
    "adjoint_test",
    "as_operator",
    "backend",
    "convolution",
    "diagonal",
    "difference",
    "from_function",
    "identity",
    "kron",
    "stack",
]
