"""Cases whose rates are too fast for the default cells say so, and stop saying so once they are resolved."""

import numpy as np
import pytest

import popfem
from support import LETHAL, aged, disc, dispersal, interval, warned

JUVENILES = aged(100, 100, {"mortality": "where(a < 1, 4, 0.2)", "fertility": "where(a > 3, 19, 0)"}, "10*(a < 10)", 30)
SHORT_LIVED = aged(
    20,
    40,
    {"diffusion": 3, "mortality": 1, "fertility": 1.2},
    "exp(-a)",
    10,
    model="age-dispersal",
    mesh=interval(1, 2),
)
RIVER = dispersal(interval(190, 100), {"diffusion": 2, "drift": 4.04, "growth": 2, "capacity": 5}, boundary=LETHAL)
FRONT = dispersal(
    interval(150, 50), {"diffusion": 2, "growth": 2, "capacity": 5}, initial={"u": "5 * (x < 6)"}, time={"end": 25}
)
BOOM = dispersal(interval(1, 2), {"diffusion": 2, "growth": 0.5}, initial={"u": 1}, time={"end": 8, "step": 2})


@pytest.mark.parallel(case=RIVER)
@pytest.mark.parametrize(
    ("case", "resolved", "known"),
    [
        (JUVENILES, {"age.cells": 800}, None),
        (SHORT_LIVED, {"age.cells": 320, "output.growth_rate": False}, np.exp(2)),
        (RIVER, {"mesh.cells": 400}, 0),  # V²/4D exceeds the growth
        (FRONT, {"mesh.cells": 300}, None),
        (BOOM, {"time.step": 0.1}, np.exp(4)),
    ],
    ids=["juveniles", "short-lived", "river", "front", "boom"],
)
def test_an_unresolved_answer_is_a_warning(case, resolved, known):
    rough, fine = popfem.run(case).summary, popfem.run(case, resolved).summary
    assert abs(rough["total"] - fine["total"]) > 0.05 * fine["total"]
    assert warned(rough, "has not converged")
    assert fine["warnings"] == []
    assert known is None or fine["total"] == pytest.approx(known, rel=5e-3)


@pytest.mark.parallel
def test_a_tolerance_does_not_certify_a_false_extinction():
    """The disc holds a population when growth exceeds D j₀² = 11.57."""
    case = dispersal(disc(size=0.4), {"diffusion": 2, "growth": 11.7, "capacity": 5}, boundary=LETHAL)
    assert popfem.run(case, {"method.degree": 1}).summary["total"] == 0
    summary = popfem.run(case, {"method": {"degree": 1, "tolerance": 0.1}}).summary
    assert summary["total"] == pytest.approx(popfem.run(case, {"method.degree": 5}).summary["total"], rel=0.1)
