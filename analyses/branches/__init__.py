"""Steady states along a parameter: their branches, and the points at which these turn, meet or lose stability."""
