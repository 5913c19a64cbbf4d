"""The `invjax` command. It holds no science: a script can do all that it does.

`_main` parses the line and calls a subcommand: `_solve`, `_reconstruct`, `_kinetics` or `_demo`.
All share `_options`, `_messages`, `_process` (JAX's settings and signals) and `_output` (the folder
of results). The first two also share `_fitting`, which turns words into rules and priors.
"""

from invjax.cli._main import main

__all__ = ["main"]
