"""Operators with a structure that solvers can use, and what each declares about it."""
