"""The sensitivities of a figure, in the summary and the maps of a solution. Every function is collective."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from popfem.analyses.figures import MINOR, Figure
from popfem.analyses.summary import Address, address_of, figures_in, name_of, value_at
from popfem.cases.base import NUDGE
from popfem.cases.dispersal import DispersalCase
from popfem.problems.keys import placing_jumps, users_of
from popfem.problems.spatial.adjoint.figure import LOSS
from popfem.problems.spatial.adjoint.lagrangian import Wanted
from popfem.problems.spatial.coverage import Coverage, for_species, measured
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.errors import InputError, suggest
from popfem.runtime.parallel import total
from popfem.runtime.progress import report
from popfem.runtime.thresholds import NOTABLE
from popfem.solvers.fields import Fields

_SLIGHT = 1e-4  # an elasticity below which a sensitivity is judged as if it were that large
_CANCELLED = 0.1  # of ∫|s|: the same for the total of a map that changes sign


def with_field[C: DispersalCase](case: C, key: str) -> tuple[C, str]:
    """A case, and the name in it whose local change is that of a rate, a control or a parameter."""
    if key in (*case.parameters, *case.control):
        if key in placing_jumps(case) or not users_of(case, key):
            raise InputError(f"--to {key}: it is in no rate, or it places a jump, so it has no map. Name a rate.")
        return case, key
    axes = case.mesh.dimension or 2
    rates: dict[str, Any] = {name: (name, None) for name in case.scalar_rates()}
    rates |= {"drift" if axes == 1 else f"drift.{axis + 1}": ("drift", (axis, axes)) for axis in range(axes)}
    known: dict[str, Any] = {
        f"species.{kind}.{name}" if kind else name: (kind, *rates[name])
        for kind in (None, *case.species)
        for name in rates
    }
    if (name := key.replace("rates.", "")) not in known:
        raise InputError(f"--to: there is no rate '{key}'. {suggest(name, [*known, *case.control, *case.parameters])}")
    kind, rate, axis = known[name]
    if rate == "capacity" and not any(case.values_of(rate, one) for one in ([kind] if kind else case.kinds)):
        raise InputError(f"--to {key}: the case has no capacity to change. Give one, or name another rate.")
    return case.nudged(rate, kind, axis), NUDGE


def add_sensitivity(
    solution: DispersalSolution, differentiated: Callable[..., Any], figure: str, key: str, field: str
) -> None:
    """To the local change of a ``field``, which the user calls ``key``, and to the parameters that forms can follow."""
    report("Solving the adjoint")
    case, summary, problem = solution.case, solution.summary, solution.problem
    address, jumps = address_of(figure, summary, "--of"), placing_jumps(case)
    names = [name for name in case.parameters if name not in {*jumps, *case.control, NUDGE}]
    wanted = Wanted(list(dict.fromkeys([*names, field])), [field])
    unknowns, now = problem.equation.unknowns.x.array.copy(), problem.scope.values["t"]
    with differentiated(solution, address, wanted) as adjoint:
        gradient, values, own = adjoint(solution), adjoint.values(), adjoint.problem
        solution.duals += _duals(solution, adjoint.dual)
    problem.equation.unknowns.x.array[:] = unknowns
    problem.scope.set({"t": now})
    Fields(problem.equation).update()
    slopes = dict(zip(wanted.parameters, np.asarray(gradient.parameters).tolist(), strict=True))
    found = measured(own, layers := gradient.layers(own, field))
    mass = float(total(np.abs(sum(basis.cell_totals(function) for basis, function in layers)).sum()))
    if abs(slopes[field] - found["total"]) > NOTABLE * max(mass, _SLIGHT * _natural(solution, address, key)):
        summary["warnings"].append(
            f"The map holds {found['total']:.3g} of the sensitivity's total. The rest lies at a probe, or on an edge."
        )
    found |= {"total": slopes[field], "parameters": {name: slopes[name] for name in names}}
    summary["sensitivity"] = {"of": figure, "to": key, **found}
    if not (value_at(summary, address) or mass):
        summary["warnings"].append(
            f"{figure} is 0, and no small change of {key} alters that. If the population dies out, ask for growth_rate."
        )
    solution.derived += _figures(solution, address, max(_CANCELLED * mass, _SLIGHT * _natural(solution, address, key)))
    solution.work *= 3 if problem.time else 1.5
    subject, unit = f"sensitivity of {figure} to {key}", f"change in {figure}, per unit and area"
    solution.coverages.append(Coverage("sensitivity", "sensitivity", subject, unit, layers))
    worth = "relative worth of an individual" if "rate" in str(address[-1]) else f"what one more adds to {figure}"
    each = (Coverage("reproductive-value", "value", "reproductive value", worth, [one]) for one in values)
    solution.coverages += map(for_species, case.kinds, each)
    if any(name == LOSS for name, _ in gradient.loads):
        solution.losses = gradient.layers(own, LOSS)


def _duals(solution: DispersalSolution, adjoint: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """A map is the product of the state and the adjoint, so each must be right wherever the other counts."""
    if solution.resolution.age_cells:
        return []
    state = solution.frames[max(solution.frames)]
    return [(adjoint, adjoint), *([(state, state)] if solution.summary["total"] else [])]


def _size(solution: DispersalSolution, address: Address) -> float:
    return next(one.size for one in solution.figures if one.address == address)


def _natural(solution: DispersalSolution, address: Address, key: str) -> float:
    """About the sensitivity at which the figure would change in proportion to the rate."""
    case, scope, name = solution.case, solution.problem.scope, key.split(".")[-1]
    points = solution.basis.domain.nodes[:1].mean(axis=1)
    given = (pair for part in solution.problem.parts for pair in part.given.get(name, ()))
    numbers = [scope.numbers(*pair, points, u=1.0) for pair in given if hasattr(pair[1], "tree")]
    typical = case.parameters.get(key) or np.nan_to_num(np.abs(numbers), posinf=0).sum() or solution.scales.rate
    return _size(solution, address) / float(total(abs(typical)) or 1)


def _figures(solution: DispersalSolution, of: Address, least: float) -> list[Figure]:
    """Those of the summary's sensitivities. The total is judged beside at ``least`` so much."""
    found, area = solution.summary["sensitivity"], solution.summary["area"]
    whole = max(abs(found["total"]), least, 1e-250)

    def each() -> Iterator[Figure]:
        for path, value in figures_in(found):
            floor = {"total": whole, "probes": MINOR * whole / area}.get(str(path[0]), MINOR * whole)
            if path[0] == "parameters":
                floor = MINOR * _size(solution, of) / (abs(solution.case.parameters[str(path[1])]) or 1)
            size, is_part = max(abs(value), floor), path[0] in ("habitats", "zones")
            bias = solution.tolerance / 30 * size * bool(solution.problem.time)  # from the adjoint's own steps
            words = f"The sensitivity ({name_of(path)})"
            yield Figure(
                "derived", "", ("sensitivity", *path), words, value, size, is_part * _CANCELLED * whole, bias=bias
            )

    figures = list(each())
    solution.__dict__.pop("figures", None)  # which now lacks these
    return figures
