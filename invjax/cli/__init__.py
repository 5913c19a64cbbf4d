"""The `invjax` command. It holds no science: a script can do all that it does.

`_main` parses the line and calls a subcommand: `_solve`, `_demo`, or `_kinetics`, whose options
`_scan_fit` turns into calls of the library and whose files `_scan_output` and `_report` write.
All share `_options`, `_messages`, `_process` (JAX's settings and signals) and `_output` (the folder
of results).
"""

from invjax.cli._main import main

__all__ = ["main"]
