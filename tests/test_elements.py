"""Elements, against FFCx and Basix and against what must hold exactly."""

import functools
import itertools
import tempfile
import tracemalloc

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.linalg import eigvalsh

from popfem import InputError
from popfem.elements import STANDARD_SQUARE, STANDARD_TRIANGLE, Element, quadrature

CELLS = {
    "interval": [0.3, 2.0],
    "triangle": [(0.2, -0.1), (2.0, 0.4), (0.7, 1.5)],
    "quadrilateral": [(0.1, 0.0), (1.5, -0.2), (2.1, 1.3), (-0.2, 0.9)],
}
every_cell = pytest.mark.parametrize("shape", CELLS)
every_basis = pytest.mark.parametrize("basis", ["modal", "orthogonal", "nodal"])


@functools.cache
def ffcx_eigenvalues(shape, degree):
    """Those of (Laplacian, mass) on one cell. A single form serves both, so a shape compiles once."""
    x = np.reshape(CELLS[shape], (len(CELLS[shape]), -1))
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=x.shape[1:]))
    cell = [0, 1, 3, 2] if shape == "quadrilateral" else range(len(x))
    domain = mesh.create_mesh(MPI.COMM_SELF, np.array([cell]), geometry, x)
    space = fem.functionspace(domain, ("Lagrange", degree))
    u, v, share = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(domain, 1.0)
    # Off parallelograms the Laplacian's integrand is rational, so both sides integrate it to rounding.
    integral = (share * ufl.inner(ufl.grad(u), ufl.grad(v)) + (1 - share) * u * v) * ufl.dx(
        degree=35 if shape == "quadrilateral" else 2 * degree
    )
    with tempfile.TemporaryDirectory() as scratch:
        form = fem.form(integral, jit_options={"cache_dir": scratch, "cffi_extra_compile_args": ["-O0", "-g0"]})
    laplacian = fem.assemble_matrix(form).to_dense()
    share.value = 0.0
    return eigvalsh(laplacian, fem.assemble_matrix(form).to_dense())


@every_basis
@pytest.mark.parametrize(("shape", "degree"), [("interval", 12), ("triangle", 7), ("quadrilateral", 4)])
def test_eigenvalues_equal_those_of_ffcx(shape, degree, basis):
    element = Element(CELLS[shape], degree, basis, points=20 if shape == "quadrilateral" else None)
    found = eigvalsh(element.laplacian(), element.mass())
    assert found == pytest.approx(ffcx_eigenvalues(shape, degree), rel=1e-10, abs=1e-10)


@every_cell
@every_basis
@pytest.mark.parametrize("degree", [1, 2, 3, 14])
def test_polynomials_are_reproduced_everywhere(shape, basis, degree):
    def f(x, y=0.5):
        return (0.3 + 0.4 * x - 0.5 * y) ** degree + 2 * y

    element = Element(CELLS[shape], degree, basis)
    coefficients = element.project(f)
    assert element.evaluate(coefficients) == pytest.approx(f(*element.points), abs=1e-9)
    shares = np.random.default_rng(0).dirichlet(np.ones(len(element.vertices)), 20)
    at = np.vstack([element.vertices, shares @ element.vertices]).T
    assert element.evaluate(coefficients, *at) == pytest.approx(f(*at), abs=1e-9)
    assert element.evaluate(coefficients, *at[:, -1]) == pytest.approx(f(*at[:, -1]), abs=1e-9)

    x, y = (*element.points, 0.5)[:2]
    slope = degree * (0.3 + 0.4 * x - 0.5 * y) ** (degree - 1)
    exact = np.array([0.4 * slope, 2 - 0.5 * slope][: len(at)])
    assert element.gradient(f) == pytest.approx(exact, abs=1e-10)
    assert np.array_equal(element.gradient(f(*element.points)), element.gradient(f))
    energy = element.integrate(np.sum(exact**2, axis=0))
    assert coefficients @ element.apply_laplacian(coefficients) == pytest.approx(energy, rel=1e-10)


@every_cell
@every_basis
def test_projection_converges_exponentially(shape, basis):
    def f(x, y=0.0):
        return np.sin(2 * x + y)

    errors = []
    for degree in (4, 8, 12, 16):
        element, finer = Element(CELLS[shape], degree, basis), Element(CELLS[shape], 1, points=24)
        misfit = element.evaluate(element.project(f), *finer.points) - finer.sample(f)
        errors.append(finer.integrate(misfit**2) ** 0.5)
    assert errors[0] > 1e3 * errors[1] > 1e6 * errors[2] and errors[3] < 1e-11


@every_cell
@every_basis
def test_sum_factorisation_equals_the_plain_sums(shape, basis):
    element = Element(CELLS[shape], 6, basis)
    modes = element.modes(*element.points.reshape(len(element.points), -1))
    mass = modes.T @ (element.weights.reshape(-1, 1) * modes)
    coefficients = np.random.default_rng(1).normal(size=(2, element.size))
    assert element.mass() == pytest.approx(mass, abs=1e-13)
    assert element.apply_mass(coefficients) == pytest.approx(coefficients @ mass, abs=1e-13)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("basis", ["modal", "orthogonal"])
def test_operators_form_no_matrix(shape, basis):
    tracemalloc.start()
    element = Element(CELLS[shape], 50, basis)
    element.apply_laplacian(element.apply_mass(np.ones(element.size)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * element.size**2 / 3


def test_orthogonal_modes_are_those_of_basix():
    element = Element([(0, 0), (1, 0), (0, 1)], 6, "orthogonal")
    theirs = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, basix.CellType.triangle, 6, element.points.reshape(2, -1).T.copy()
    )
    overlaps = np.abs([element.moments(mode) for mode in theirs] / np.sqrt(element.mass().diagonal()))
    assert np.sort(overlaps) == pytest.approx(np.tile(np.eye(element.size)[-1], (element.size, 1)), abs=1e-12)


def test_modal_modes_on_a_triangle_follow_their_formulas():
    element, (x, y) = Element(STANDARD_TRIANGLE, 4), (-0.3, 0.1)
    a, b, c = -(x + y) / 2, (1 + x) / 2, (1 + y) / 2
    modes = dict(zip(map(tuple, element.labels.tolist()), element.modes(x, y), strict=True))
    exact = {(0, 0): a, (4, 0): b, (0, 4): c, (1, 0): a * b, (2, 0): 2 * a * b * (b - a), (4, 2): 2 * b * c * y}
    exact |= {(1, 1): a * b * c, (1, 2): a * b * c * (1 + 3 * y)}
    assert {label: modes[label] for label in exact} == pytest.approx(exact, abs=1e-15)


@every_cell
@pytest.mark.parametrize("degree", [1, 2, 9])
def test_nodal_modes_interpolate_with_lobatto_points_on_each_edge(shape, degree):
    element = Element(CELLS[shape], degree, "nodal")
    assert element.modes(*element.nodes()) == pytest.approx(np.eye(element.size), abs=1e-12)
    share = (1 + quadrature("lobatto", degree + 1)[0][:, None]) / 2
    for start, end in itertools.pairwise([*range(len(element.vertices)), 0]):
        exact = (1 - share) * element.vertices[start] + share * element.vertices[end]
        assert element.nodes().T[element.edge_modes(start, end)[0]] == pytest.approx(exact, abs=1e-14)


@pytest.mark.parametrize("basis", ["modal", "nodal"])
@pytest.mark.parametrize("sides", [(3, 3), (3, 4), (4, 4)])
def test_neighbours_join_continuously_however_they_are_numbered(basis, sides):
    a, b, random = np.array([0.1, 0.0]), np.array([0.4, 1.2]), np.random.default_rng(2)
    left, right = [a, b, (-1, 1.1), (-0.8, -0.2)][: sides[0]], [b, a, (1.3, 0.2), (1.5, 0.9)][: sides[1]]
    edge, shared = (a + np.linspace(0, 1, 11)[:, None] * (b - a)).T, random.normal(size=7)
    line = Element([0, 1], 6, basis).evaluate(shared, np.linspace(0, 1, 11))
    for vertices, ends in ((left, (0, 1)), (right, (1, 0))):
        for turn in range(len(vertices)):
            element = Element(np.roll(vertices, turn, axis=0), 6, basis)
            modes, signs = element.edge_modes(*((end + turn) % len(vertices) for end in ends))
            coefficients = random.normal(size=element.size)
            coefficients[modes] = signs * shared
            assert element.evaluate(coefficients, *edge) == pytest.approx(line, abs=1e-12)


@every_cell
@pytest.mark.parametrize("basis", ["modal", "nodal"])
def test_boundary_first_order(shape, basis):
    element = Element(CELLS[shape], 5, basis)
    order, corners = element.ordering("boundary-first"), element.vertices
    count = 2 if shape == "interval" else 5 * len(corners)
    assert sorted(order) == list(range(element.size)) and len(element.boundary_modes()) == count
    assert element.modes(*corners.T)[:, order] == pytest.approx(np.eye(len(corners), element.size), abs=1e-13)
    rim = corners if shape == "interval" else 0.3 * corners + 0.7 * np.roll(corners, 1, axis=0)
    assert np.abs(element.modes(*rim.T)[:, order[count:]]).max() < 1e-13
    for matrix in (element.mass, element.laplacian):
        assert matrix("boundary-first") == pytest.approx(matrix()[np.ix_(order, order)], abs=1e-13)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 5e6)])
@pytest.mark.parametrize(("shape", "area"), [("triangle", 1.315), ("quadrilateral", 2.205)])
def test_cells_of_any_size_and_place(shape, area, scale, shift):
    element = Element(np.array(CELLS[shape]) * scale + shift, 3)
    assert element.integrate(lambda x, y: 1) == pytest.approx(area * scale**2, rel=1e-8, abs=0)
    assert element.laplacian() == pytest.approx(Element(CELLS[shape], 3).laplacian(), abs=1e-8)
    assert element.evaluate(element.project(3), *element.vertices.T) == pytest.approx(3)


@pytest.mark.parametrize("corner", [(0.500001, 0.500001), (30, 50), (1e-4, 1)])
def test_points_are_found_in_distorted_quadrilaterals(corner):
    element = Element([(0, 0), (1, 0), corner, (0, 1)], 1)
    x, y = element.points
    assert element.evaluate(element.project(x - 2 * y), x, y) == pytest.approx(x - 2 * y, abs=1e-9)


def test_orthogonal_basis_of_degree_zero_gives_the_mean():
    assert Element(CELLS["triangle"], 0, "orthogonal").project(lambda x, y: x) == pytest.approx([2.9 / 3])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Element([1, 1], 2), "degenerate"),
        (lambda: Element([2, 1], 2), "left end first"),
        (lambda: Element([(0, 0), (0.1, 0.3), (0.3, 0.9)], 2), "degenerate"),
        (lambda: Element([(0, 0), (1, 0), (0, 1), (0, 1)], 2), "degenerate"),
        (lambda: Element(STANDARD_TRIANGLE[::-1], 2), "is clockwise"),
        (lambda: Element(STANDARD_SQUARE[::-1], 2), "is clockwise"),
        (lambda: Element([(0, 0), (2, 0), (0.5, 0.5), (0, 2)], 2), r"not convex at \(0.5, 0.5\)"),
        (lambda: Element([(0, 2), (0.5, 0.5), (2, 0), (0, 0)], 2), r"not convex at \(0.5, 0.5\)"),
        (lambda: Element([(0, 0), (1, 0), (0, 1), (1, 1)], 2), "sides cross"),
        (lambda: Element([(0, 0), (1, 0)], 2), "not the vertices"),
        (lambda: Element([(0, 0), (1, 0), (0, np.nan)], 2), "not the vertices"),
        (lambda: Element([(0, 0), (1, 0), (0,)], 2), "not the vertices"),
        (lambda: Element(STANDARD_SQUARE, 0), "1 or more"),
        (lambda: Element(STANDARD_SQUARE, -1, "orthogonal"), "0 or more"),
        (lambda: Element(STANDARD_SQUARE, 2.5), "integer"),
        (lambda: Element(STANDARD_SQUARE, 2, points=1), "2 or more"),
        (lambda: Element(STANDARD_SQUARE, 2, "ortogonal"), "Did you mean 'orthogonal'"),
        (lambda: Element(STANDARD_SQUARE, 2).mass("boundary"), "Did you mean 'boundary-first'"),
        (lambda: Element(STANDARD_SQUARE, 4, points=4).project(1), "points=5 or more"),
        (lambda: Element(STANDARD_SQUARE, 2).integrate(np.ones(4)), r"in shape \(4, 4\)"),
        (lambda: Element(STANDARD_SQUARE, 2).integrate(lambda x, y: None), "real numbers"),
        (lambda: Element(STANDARD_SQUARE, 2).evaluate(np.ones(4)), "each of 9 modes"),
        (lambda: Element(STANDARD_SQUARE, 2).modes([0, 0]), "two arguments"),
        (lambda: Element(STANDARD_TRIANGLE, 2).modes(0.5, 0.5), "outside"),
        (lambda: Element([0, 1], 2).modes(-0.1), "outside"),
        (lambda: Element(STANDARD_SQUARE, 2).edge_modes(0, 2), "No edge"),
        (lambda: Element(STANDARD_SQUARE, 2, "orthogonal").edge_modes(0, 1), "no one edge"),
        (lambda: Element(STANDARD_SQUARE, 2).nodes(), "no nodes"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(ValueError, match=words) as caught:
        mistake()
    assert isinstance(caught.value, InputError)
