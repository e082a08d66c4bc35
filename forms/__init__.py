"""Weak forms in UFL: one function a physical term."""
