"""Linear maps as pytrees that keep the shapes of their arrays."""

from invjax.operators._adjoint_test import adjoint_test
from invjax.operators._base import Operator
from invjax.operators._kernels.backend import backend
from invjax.operators.adapters._convert import as_operator
from invjax.operators.adapters._function import from_function
from invjax.operators.structured._blocks import kron, stack
from invjax.operators.structured._convolution import convolution
from invjax.operators.structured._diagonal import diagonal, identity
from invjax.operators.structured._difference import difference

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
