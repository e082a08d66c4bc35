"""Spectral/hp elements: quadrature rules, polynomials, bases and element matrices, on NumPy and SciPy alone."""

from popfem.elements.cells import STANDARD_INTERVAL, STANDARD_SQUARE, STANDARD_TRIANGLE
from popfem.elements.element import Element
from popfem.elements.errors import ElementError
from popfem.elements.polynomials import differentiation_matrix, jacobi, lagrange, legendre
from popfem.elements.rules import quadrature

__all__ = [
    "STANDARD_INTERVAL",
    "STANDARD_SQUARE",
    "STANDARD_TRIANGLE",
    "Element",
    "ElementError",
    "differentiation_matrix",
    "jacobi",
    "lagrange",
    "legendre",
    "quadrature",
]
