"""Minimisation inside a box, and the derivatives of a minimiser."""
