"""Compartment models, and the curves that they predict."""
