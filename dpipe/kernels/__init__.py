"""Numerical routines in numpy and numba, which take and return plain arrays."""
