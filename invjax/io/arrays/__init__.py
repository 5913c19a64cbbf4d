"""Readers of matrices and vectors.

`_arrays` picks the format and checks the result. `_market` parses Matrix Market, and `_containers`
the files of NumPy and MATLAB. Anything else goes to the table reader.
"""

from invjax.io.arrays._arrays import read_array, read_matrix, read_vector

__all__ = ["read_array", "read_matrix", "read_vector"]
