"""The ways to fit one curve: iterative solvers and graphical methods."""
