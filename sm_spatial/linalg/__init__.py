"""Sparse factorisation, eigenvalue bounds and the log-determinant."""
