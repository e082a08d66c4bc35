"""Quadrature rules and polynomials, against closed forms and NumPy."""

import math

import numpy as np
import pytest
from numpy.polynomial import Legendre
from scipy import special

from popfem import InputError
from popfem.elements import differentiation_matrix, jacobi, lagrange, legendre, quadrature

LOST_DEGREES = {"gauss": 1, "radau": 2, "lobatto": 3}
POWERS = [(0, 0), (1, 0), (0, 2), (-0.5, -0.5), (0.5, -0.5), (-0.3, -0.7), (-0.999, 0.25), (3.5, -0.99), (40, 7)]


@pytest.mark.parametrize("kind", LOST_DEGREES)
@pytest.mark.parametrize(("alpha", "beta"), POWERS)
def test_rules_are_exact_to_their_degree_and_not_beyond(kind, alpha, beta):
    total = 2 ** (alpha + beta + 1) * math.gamma(alpha + 1) * math.gamma(beta + 1) / math.gamma(alpha + beta + 2)
    for n in (1, 2, 3, 8, 37, 100)[kind == "lobatto" :]:
        x, w = quadrature(kind, n, alpha, beta)
        degree = 2 * n - LOST_DEGREES[kind]
        assert len(x) == n and np.all(np.diff(x) > 0) and np.all(w > 0)
        assert (x[0] == -1, x[-1] == 1) == (kind != "gauss", kind == "lobatto")

        k = np.arange(degree)
        for side, power in ((1 + x, beta), (1 - x, alpha)):  # Euler's beta integrals, which lean on either end
            exact = total * np.cumprod([1, *((power + 1 + k) / (alpha + beta + 2 + k))])
            assert w @ np.vander(side / 2, degree + 1, increasing=True) == pytest.approx(exact, rel=2e-13, abs=0)

        # A monomial's miss is below rounding at large n. This polynomial of the next degree is missed entirely.
        left, right = kind != "gauss", kind == "lobatto"
        m, a, b = n - left - right, alpha + right, beta + left
        beyond = (1 + x) ** left * (1 - x) ** right * special.eval_jacobi(m, a, b, x) ** 2
        norm = 2 ** (a + b + 1) / (2 * m + a + b + 1) * special.poch(m + 1, a) / special.poch(m + b + 1, a)
        assert 2 * m + left + right == degree + 1 and w @ beyond < 1e-12 * norm


def test_rules_with_closed_forms():
    x, w = quadrature("lobatto", 100, -0.5, -0.5)
    assert x == pytest.approx(-np.cos(np.pi * np.arange(100) / 99), abs=1e-15)
    assert w == pytest.approx(np.pi / 99 * np.array([0.5, *[1] * 98, 0.5]), rel=1e-14, abs=0)
    x, w = quadrature("radau", 3)
    assert x == pytest.approx([-1, (1 - 6**0.5) / 5, (1 + 6**0.5) / 5], abs=1e-15)
    assert w == pytest.approx([2 / 9, (16 + 6**0.5) / 18, (16 - 6**0.5) / 18], abs=1e-15)


def test_changing_a_rule_does_not_change_the_next():
    for array in quadrature("lobatto", 3):
        array *= 7
    assert np.array(quadrature("lobatto", 3)) == pytest.approx(np.array([[-1, 0, 1], [1 / 3, 4 / 3, 1 / 3]]))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("lobato", 3), "Did you mean 'lobatto'"),
        (("gauss", 0), "1 or more"),
        (("lobatto", 1), "2 or more"),
        (("radau", 2.5), "integer"),
        (("gauss", 3, -1), "alpha cannot be -1"),
        (("gauss", 3, 0, math.nan), "beta cannot be nan"),
        (("gauss", 3, 5000), "overflows"),
    ],
)
def test_impossible_rules_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words) as caught:
        quadrature(*arguments)
    assert isinstance(caught.value, InputError)


def test_legendre_polynomials_match_numpy():
    x = np.linspace(-1, 1, 21).reshape(3, 7)
    for k in range(13):
        assert legendre(12, x)[..., k] == pytest.approx(Legendre.basis(k)(x), abs=1e-13)
        assert legendre(12, x, derivative=True)[..., k] == pytest.approx(Legendre.basis(k).deriv()(x), abs=1e-12)


@pytest.mark.parametrize("n", [1, 2, 9, 100])
def test_collocation_reproduces_polynomials_and_their_slopes(n):
    nodes, x = quadrature("radau", n, 1)[0], np.linspace(-1, 1, 15)
    samples = jacobi(n - 1, 0.5, -0.25, nodes)
    assert np.array_equal(lagrange(nodes, nodes), np.eye(n))
    for found, exact in (
        (lagrange(nodes, x), jacobi(n - 1, 0.5, -0.25, x)),
        (lagrange(nodes, x, derivative=True), jacobi(n - 1, 0.5, -0.25, x, derivative=True)),
        (differentiation_matrix(nodes), jacobi(n - 1, 0.5, -0.25, nodes, derivative=True)),
    ):
        assert np.abs(found @ samples - exact).max() <= 1e-11 * np.abs(exact).max()


def test_repeated_nodes_are_refused():
    with pytest.raises(InputError, match="distinct"):
        differentiation_matrix([0, 1, 1])
