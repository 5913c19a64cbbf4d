"""Readers of tables, matrices and PET data as people bring them, and writers of results."""

from invjax.io._source import FileError
from invjax.io.arrays._arrays import read_matrix, read_vector
from invjax.io.pet._bids import find_scans
from invjax.io.pet._blood import read_blood
from invjax.io.pet._scan import Scan, read_scan, write_map
from invjax.io.tables._table import Table, read_table, write_table

__all__ = [
    "FileError",
    "Scan",
    "Table",
    "find_scans",
    "read_blood",
    "read_matrix",
    "read_scan",
    "read_table",
    "read_vector",
    "write_map",
    "write_table",
]
