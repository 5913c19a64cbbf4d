"""Linear algebra: dense and banded factors, Krylov methods and random probes."""
