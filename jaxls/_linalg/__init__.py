"""Vectors, small matrices and Krylov methods."""
