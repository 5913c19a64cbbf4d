"""Linear maps as pytrees that keep the shapes of their arrays.

Every verb passes its matrix through `as_operator`, and from then on uses only the methods of
`Operator`: `apply` and `apply_transpose` for products, and `entries` where a method works by rows.

- `_base` has that class, its algebra and the sparse matrix; `_dense` and `_sharded` are the other
  stored matrices. `_entries` and `_entrywise` compute with entries.
- `_projection` has tomography's projectors that store nothing, and `_subsets` splits any
  operator's views into ordered subsets.
- `adapters` wraps arrays, functions and other libraries' operators.
- `structured` has differences, convolutions, Fourier and wavelet transforms and blocks, and what
  solvers can know of each.
- `_whiten` folds weights or a covariance into the operator and the data.
- `_real_form` turns a complex problem into a real one, which is all that the solvers know.
- `_kernels` has the JAX primitives and their C++ lowerings.

The names in `__all__` are public. The others below serve the rest of the library, which imports
nothing from the modules themselves.
"""

from invjax._core.checks import is_complex
from invjax._core.complex_parts import join, split
from invjax.operators._adjoint_test import adjoint_test
from invjax.operators._base import NoEntriesError, Operator, Product, Scaled, Sparse, Wrapper
from invjax.operators._dense import Dense
from invjax.operators._entrywise import by_rows, entrywise, row_squares, row_sums, with_entries
from invjax.operators._kernels import csr
from invjax.operators._kernels.backend import backend
from invjax.operators._kernels.csr import Entries
from invjax.operators._kernels.projection.definition import Sizes, View
from invjax.operators._kernels.projection.primitive import LONGEST_AXIS, back_project
from invjax.operators._kernels.sweep import sweep
from invjax.operators._projection import Binned, Emission, Projection
from invjax.operators._real_form import RealForm, RealProblem, as_real_problem, real_form
from invjax.operators._sharded import ROW_AXIS, ViewSharded, from_blocks, with_gathered_patterns
from invjax.operators._subsets import Subsets, split_views, view_axis
from invjax.operators._whiten import InverseFactor, check_data_shape, whiten
from invjax.operators.adapters._convert import as_operator, as_real_operator
from invjax.operators.adapters._function import from_function
from invjax.operators.structured._autoregression import Decorrelation, series_axis
from invjax.operators.structured._blocks import Kronecker, Stack, kron, stack
from invjax.operators.structured._convolution import Boundary, Convolution, convolution
from invjax.operators.structured._diagonal import Diagonal, Identity, diagonal, identity
from invjax.operators.structured._difference import difference
from invjax.operators.structured._fourier import Fourier, fourier
from invjax.operators.structured._structure import (
    fourier_power,
    fourier_symbol,
    matrix_of,
    null_space,
)
from invjax.operators.structured._wavelet import Wavelet, wavelet

__all__ = [
    "Entries",
    "Operator",
    "adjoint_test",
    "as_operator",
    "backend",
    "convolution",
    "diagonal",
    "difference",
    "fourier",
    "from_function",
    "identity",
    "kron",
    "stack",
    "wavelet",
]
