"""The engines: ways to solve one system at many strengths. Each has a file.

| File | Name for users | Method |
|---|---|---|
| `_svd` | spectral | the SVD, or with one penalty the generalized SVD |
| `_fourier` | spectral | the FFT, for periodic convolutions |
| `_kronecker` | spectral | an SVD of each factor of a Kronecker product |
| `_dense` | spectral | a dense Cholesky factor, for several penalties |
| `_sparse` | sparse | a banded factor |
| `_iterated` | sparse | the same factor, applied at each step of iterated Tikhonov |
| `_krylov` | matrix-free | Golub-Kahan bidiagonalization, with no penalty |
| `_conjugate` | matrix-free | conjugate gradients, with one |

Rules and filters declare what they need, and an engine what it `offers`. `_selection` matches the
two, and weighs the cost. Nothing else knows one engine from another. `common` holds their bases.
"""

from invjax.regularization.engines._selection import Refusal

__all__ = ["Refusal"]
