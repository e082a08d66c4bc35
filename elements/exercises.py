"""The report of `popfem elements`: every exercise, worked."""

from typing import Any

from popfem.elements.structure import MATRICES
from popfem.elements.studies import CELLS, STUDIES


def work_exercises() -> dict[str, Any]:
    """The summary: the cells, the errors of integrals and derivatives, and the structure of the matrices."""
    return {
        "format": 1,
        "title": "Spectral/hp elements",
        "cells": {name: [list(vertex) for vertex in cell["vertices"]] for name, cell in CELLS.items()},
        "studies": {name: study.work() for name, study in STUDIES.items()},
        "matrices": {name: matrix.describe() for name, matrix in MATRICES.items()},
        "warnings": [],
    }
