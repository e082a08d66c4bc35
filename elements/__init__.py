"""Spectral/hp elements: quadrature rules, polynomials, bases and element matrices, on NumPy and SciPy alone."""
