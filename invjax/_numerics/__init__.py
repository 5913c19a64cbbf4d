"""Numerical building blocks. Each algorithm is written once, here."""
