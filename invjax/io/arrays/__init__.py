"""Readers of matrices and vectors."""
