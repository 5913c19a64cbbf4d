"""Readers of PET scans: curves, images, blood and their sidecars.

`_read` gathers a `Scan` (`_scan`) from its parts. `_runs` reads and joins the runs, whose curves
`_curves` takes from a table or an image (`_nifti`, `_labels`), and `_regions` merges regions.
`_blood` reads the recordings, `_roles` says what a file of one curve holds, and `_merging` makes
them one input.

Those share `_bids`, which finds the files that belong together; `_sidecar`, for their JSON;
`_columns`, which says what a table's columns mean; and `_timing`, for frames and decay.
"""

from invjax.io.pet._blood import read_blood
from invjax.io.pet._read import find_scans, read_scan
from invjax.io.pet._scan import Scan, write_map

__all__ = ["Scan", "find_scans", "read_blood", "read_scan", "write_map"]
