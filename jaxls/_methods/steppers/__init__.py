"""Steppers: which point to try next, and whether to keep it."""
