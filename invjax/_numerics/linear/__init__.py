"""Linear algebra that the verbs share. Each file stands alone, on arrays or on functions of them.

- Factors: `dense` for small matrices, `banded` for long or sparse ones, and `covariance` for the
  covariance of a least-squares fit.
- From products alone: `cg` solves, `golub_kahan` gives quadrature and matrix functions, and
  `probes` draws the random vectors that turn either into a trace. `power` bounds the largest
  eigenvalue.
- Derivatives of matrix functions: `matrix_function` from eigenvalues that may be tied, and
  `chebyshev` from products.
"""
