"""Readers of PET scans: curves, images, blood and their sidecars.

`_read` makes a `Scan` (`_scan`) from a table or an image (`_nifti`). `_bids` finds the files that
belong with it, `_sidecar` reads their JSON, `_columns` says what each column of a table means,
`_timing` gives the frames and corrects for decay, and `_blood` merges the recordings.
"""

from invjax.io.pet._bids import find_scans
from invjax.io.pet._blood import read_blood
from invjax.io.pet._read import read_scan
from invjax.io.pet._scan import Scan, write_map

__all__ = ["Scan", "find_scans", "read_blood", "read_scan", "write_map"]
