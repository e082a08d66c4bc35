"""Errors, failure that is safe under MPI, progress and the compile cache."""
