"""The one table reader.

`_cells` splits a file into cells, `_layout` finds the header and the body among them, and `_table`
holds the result. `_numbers` and `_units` know how people write numbers and units, and `_dft`
reads the title lines of one format that has no plain header.
"""

from invjax.io.tables._table import Table, TextOptions, load_table, read_table, write_table
from invjax.io.tables._units import (
    becquerels_in,
    conversion,
    is_unit,
    same_unit,
    seconds_in,
    split_unit,
)

__all__ = [
    "Table",
    "TextOptions",
    "becquerels_in",
    "conversion",
    "is_unit",
    "load_table",
    "read_table",
    "same_unit",
    "seconds_in",
    "split_unit",
    "write_table",
]
