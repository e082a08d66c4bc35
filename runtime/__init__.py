"""Errors, failure that is safe under MPI, progress, the compile cache and child processes."""
