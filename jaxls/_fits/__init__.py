"""Least squares, curve fits and their standard errors."""
