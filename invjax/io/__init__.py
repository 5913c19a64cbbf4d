"""Readers of tables, matrices and PET data as people bring them, and writers of results.

`_source` opens and decodes a file. `tables` finds the table in it, and is the only parser of
text. `arrays` and `pet` give a table its meaning, and read their own binary formats.
"""

from invjax.io._source import FileError
from invjax.io.arrays import read_array, read_matrix, read_vector
from invjax.io.pet import Scan, find_scans, read_blood, read_scan, write_map
from invjax.io.tables import Table, read_table, write_table

__all__ = [
    "FileError",
    "Scan",
    "Table",
    "find_scans",
    "read_array",
    "read_blood",
    "read_matrix",
    "read_scan",
    "read_table",
    "read_vector",
    "write_map",
    "write_table",
]
