"""Estimating parameters from samples."""
