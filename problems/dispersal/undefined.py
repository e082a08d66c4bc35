"""After a failed step: finding the formula that has stopped being a number."""

import itertools
from collections.abc import Iterator

import numpy as np

from popfem.cases.dispersal import LocalRates
from popfem.cases.fields import walk
from popfem.cases.formulas import Formula, coordinates
from popfem.cases.loading import located
from popfem.problems.dispersal.model import Model
from popfem.runtime.errors import SolverError, at_point
from popfem.runtime.parallel import first_flagged

_NUDGES = (1 + 1e-6, 1 - 1e-6, 1.01, 0.99)  # the last good density is just short of where the formula fails


def name_undefined_formula(model: Model, time: float, ahead: float) -> None:
    """Raise a SolverError if one is undefined a little ``ahead`` of this time and density. Collective."""
    for nudge, (key, formula, points, density) in itertools.product(_NUDGES, _uses(model)):
        values = formula({**model.values, **coordinates(points), "u": nudge * density, "t": time + ahead})
        if point := first_flagged(~np.isfinite(values), points):
            message = (
                f"'{formula.text}' is not a finite number at {at_point(point)} just after t = {time:.6g}. "
                "Guard it with max() or where()."
            )
            raise SolverError(located(model.case.path, key, message))


def _uses(model: Model) -> Iterator[tuple[str, Formula, np.ndarray, np.ndarray | float]]:
    """Each formula that can change, with points where it holds and the density there."""
    case, domain = model.case, model.domain
    inner = domain.cell_map.inner_points()
    points = domain.cell_map.push_forward(domain.nodes, inner)
    density = np.abs(model.basis.sample(model.unknowns, inner))
    placed = [
        (*case.rate_in(habitat, name), points[domain.habitat_marks == mark], density[domain.habitat_marks == mark])
        for mark, habitat in enumerate([None, *domain.habitat_names])
        for name in LocalRates.model_fields
    ]
    for name in model.open_edges:
        unknowns = model.basis.unknowns_on([name])
        nodes = model.space.tabulate_dof_coordinates()[unknowns, : domain.dimension]
        on_edge = np.abs(model.unknowns.x.array * model.basis.weight_at_nodes)[unknowns]
        placed.append((f"boundary.{name}", case.boundary[name], nodes, on_edge))
    for key, value, where, there in placed:
        for inner_key, formula in walk(value, key):
            if isinstance(formula, Formula) and not formula.names.isdisjoint("tu"):
                yield inner_key, formula, where, there
    yield from (
        (f"{source.key}.rate", source.rate, source.points, 0.0) for source in domain.sources if "t" in source.rate.names
    )
