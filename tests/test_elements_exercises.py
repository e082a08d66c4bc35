"""The exercises of `popfem elements`, against adaptive quadrature and counts of degrees, and the files it writes."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from scipy.integrate import dblquad

from popfem import InputError
from popfem.cli.elements import elements
from popfem.elements.exercises import work_exercises
from popfem.elements.structure import MATRICES, ZERO
from popfem.runtime.parallel import is_root
from support import launch, write

SPANS = {  # the range of y, and of x at each y
    "standard square": (-1, 1, -1, 1),
    "standard triangle": (-1, 1, -1, lambda y: -y),
    "standard triangle, Legendre": (-1, 1, -1, lambda y: -y),
    "quadrilateral": (0, 1, 0, lambda y: 1 + y),
    "triangle": (0, 1, 1, lambda y: 1 + y),
}
INTEGRANDS = {
    "standard_integral": lambda x, y: x**6 * y**6,
    "general_integral": lambda x, y: x**6 * y**6,
    "smooth_integral": lambda x, y: np.sin(x) * np.sin(y),
    "integral_of_derivatives": lambda x, y: 2 * np.sin(x + y),
}


@pytest.fixture(scope="module")
def summary():
    return work_exercises()


@pytest.mark.parametrize("name", INTEGRANDS)
def test_integrals_and_their_answers_match_adaptive_quadrature(summary, name):
    for cell, found in summary["studies"][name]["cells"].items():
        exact = dblquad(INTEGRANDS[name], *SPANS[cell])[0]
        assert [found["answer"], found["values"][-1]] == pytest.approx([exact, exact], abs=1e-14)
        assert found["errors"] == pytest.approx(np.abs(np.array(found["values"]) - exact), abs=1e-14)


@pytest.mark.parametrize("name", ["smooth_integral", "integral_of_derivatives"])
def test_errors_of_smooth_integrals_fall_exponentially(summary, name):
    assert summary["studies"][name]["points"] == list(range(2, 9))
    for found in summary["studies"][name]["cells"].values():
        errors = np.array(found["errors"])
        errors = errors[errors > 1e-14]
        assert len(errors) >= 4 and np.all(errors[1:] < errors[:-1] / 50)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        # Degree 6 needs 2Q − 3 ≥ 6. On the triangle, η₂ sees (η₂⁶ − η₂¹³)/7, and Legendre's rule needs 2Q − 2 ≥ 13;
        # the Jacobi rule is the Lobatto rule of Q + 1 points in disguise, whose symmetry removes the odd power.
        ("standard_integral", [5, 5, 8]),
        # With the Jacobian, the degree is 13 in a Lobatto direction of the quadrilateral, and 12 on the triangle.
        ("general_integral", [8, 8]),
        # x⁷y⁶ has degree 7 on the square, and 13 once x depends on η₂.
        ("derivatives", [8, 14, 14, 14]),
    ],
)
def test_least_exact_orders_follow_from_the_degrees(summary, name, least):
    assert [found["exact_from"] for found in summary["studies"][name]["cells"].values()] == least


def test_structure_of_the_matrices(summary):
    matrices = summary["matrices"]
    diagonal = {name for name, matrix in matrices.items() if matrix["diagonal"]}
    assert diagonal == {"mass_square_orthogonal", "mass_square_nodal_collocated", "mass_triangle_orthogonal"}
    assert matrices["mass_square_nodal"]["nonzeros"] == 64**2
    # In one direction: 4 entries among the vertices, 8 between them and two bubbles, and 6 + 8 among the bubbles.
    assert matrices["mass_square_modal"]["nonzeros"] == 26**2
    triangle = matrices["mass_triangle_modal"]
    assert (triangle["modes"], triangle["boundary_modes"]) == (120, 42)
    # Interior rows p couple only to p and p ± 2, and the first two hold 12 and 11 modes; q then differs by little.
    assert 12 + 11 <= triangle["interior_bandwidth"] <= 2 * 14
    assert [matrices[name]["boundary_modes"] for name in ("laplacian_square", "laplacian_triangle")] == [56, 42]


@pytest.mark.parametrize("name", MATRICES)
def test_no_entry_is_near_the_threshold_for_zero(name):
    couplings = MATRICES[name].couplings()
    assert not np.any((couplings > ZERO / 10) & (couplings < ZERO * 1e4))


def test_command_prints_tables_and_draws_each_exercise(folder, summary):
    done = CliRunner().invoke(elements, ["--out", str(folder)], catch_exceptions=False)
    assert done.exit_code == 0
    for words in ("0.497859485918662", "Q = 14", "diagonal", f"Saved in {folder}"):
        assert (words in done.stdout) == is_root()
    for name in (*summary["studies"], *summary["matrices"]):
        assert imread(folder / f"{name}.png").std() > 0.05
    with (folder / "errors.csv").open(encoding="utf-8") as file:
        rows = {(row["study"], row["cell"], row["points"]): row for row in csv.DictReader(file)}
    assert float(rows["general_integral", "triangle", "8"]["value"]) == pytest.approx(294295 / 168168, abs=1e-14)


@pytest.mark.parallel
def test_command_keeps_other_files(folder):
    mine = write(folder / "errors.csv", "mine")
    with pytest.raises(InputError, match="not written by popfem"):
        CliRunner().invoke(elements, ["--out", str(folder), "--no-plots"], catch_exceptions=False)
    assert mine.read_text() == "mine"


def test_two_ranks_print_one_summary(tmp_path):
    program = "from popfem.cli.elements import elements; elements()"
    arguments = launch([sys.executable, "-c", program, "--json", "--no-plots"], ranks=2)
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=120, check=True)
    saved = json.loads((tmp_path / "out/elements/summary.json").read_text())
    assert saved.pop("files") == ["errors.csv", "matrices.csv", "summary.json"]
    assert json.loads(done.stdout) == saved and saved["format"] == 1 and "popfem" in saved["versions"]
