"""The sensitivities of a figure in the summary of a solution, for every model. Every function is collective."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from popfem.analyses.figures import MINOR, Figure
from popfem.analyses.summary import Address, address_of, figures_in, name_of, value_at
from popfem.cases.base import NUDGE, Case
from popfem.problems.keys import users_of, without_adjoint
from popfem.problems.solution import CaseSolution
from popfem.runtime.errors import InputError, suggest
from popfem.runtime.thresholds import NOTABLE

#: The rates that cohorts take at their sites.
VITAL = ("mortality", "fertility", "source", "recruits")
_SLIGHT = 1e-4  # an elasticity below which a sensitivity is judged as if it were that large
_CANCELLED = 0.1  # of ∫|s|: the same for the total of a map that changes sign


@dataclass(frozen=True)
class Mapped:
    """The ``slopes`` by some parameters; and a map's ``figures`` for the summary, with its ∫|s| as its ``mass``."""

    slopes: np.ndarray
    figures: dict[str, Any]
    mass: float


#: Takes a solution, a figure, some parameters and a field. It gives the solution its maps.
type Mapper[S] = Callable[[S, Address, Sequence[str], str], Mapped]


def _by_key(case: Case, rates: Sequence[str]) -> dict[str, tuple[str | None, str]]:
    each = ((kind, rate) for kind in (None, *case.species) for rate in rates)
    return {f"species.{kind}.{rate}" if kind else rate: (kind, rate) for kind, rate in each}


def vital_rates(case: Case) -> dict[str, tuple[str | None, str]]:
    """With ages, those rates by their keys, with the species of each; None stands for all."""
    return _by_key(case, VITAL if case.last_age else ())


def with_field[C: Case](case: C, key: str) -> tuple[C, str]:
    """A case, and the name in it whose local change is that of a rate, a control or a parameter."""
    if key in (named := [*case.control_names, *case.parameters]):
        if key in without_adjoint(case) or not users_of(case, key):
            raise InputError(f"--to {key}: it is in no rate, or it places a jump, so it has no map. Name a rate.")
        return case, key
    if (name := key.replace("rates.", "")) in (vital := vital_rates(case)):
        return case, name
    axes = case.space_dimension
    drifts = {"drift" if axes == 1 else f"drift.{axis + 1}": (axis, axes) for axis in range(axes)}
    if name not in (known := _by_key(case, [*case.scalar_rates(), *drifts])):
        raise InputError(f"--to: there is no rate '{key}'. {suggest(name, [*known | vital, *named])}")
    kind, rate = known[name]
    if rate == "capacity" and not any(cast(Any, case).values_of(rate, one) for one in ([kind] if kind else case.kinds)):
        raise InputError(f"--to {key}: the case has no capacity to change. Give one, or name another rate.")
    return case.nudged(rate.partition(".")[0], kind, drifts.get(rate)), NUDGE


def add_sensitivity[S: CaseSolution](mapper: Mapper[S], figure: str, key: str, field: str, solution: S) -> None:
    """To the local change of a ``field``, which the user calls ``key``, and to the parameters that have an adjoint."""
    case, summary = solution.case, solution.summary
    address, others = address_of(figure, summary, "--of"), {*without_adjoint(case), *case.control_names, NUDGE}
    names = [name for name in case.parameters if name not in others]
    mapped = mapper(solution, address, wanted := list(dict.fromkeys([*names, field])), field)
    slopes = dict(zip(wanted, mapped.slopes.tolist(), strict=True))
    size = next(one.size for one in solution.figures if one.address == address)
    slight = _SLIGHT * size / (abs(case.parameters.get(key, 0)) or solution.typical(key.split(".")[-1]) or 1)
    if abs(slopes[field] - mapped.figures["total"]) > NOTABLE * max(mapped.mass, slight):
        summary["warnings"].append(
            f"The map holds {mapped.figures['total']:.3g} of the sensitivity's total. The rest lies at a probe, on an "
            "edge, or at birth."
        )
    found = mapped.figures | {"total": slopes[field], "parameters": {name: slopes[name] for name in names}}
    summary["sensitivity"] = {"of": figure, "to": key, **found}
    if not (value_at(summary, address) or mapped.mass):
        summary["warnings"].append(
            f"{figure} is 0, and no small change of {key} alters that. If the population dies out, ask for growth_rate."
        )
    solution.derive(_figures(solution, size, max(abs(slopes[field]), _CANCELLED * mapped.mass, slight, 1e-250)))
    solution.work *= (5 if case.last_age else 3) if case.as_marched().time else 1.5


def _figures(solution: CaseSolution, of: float, whole: float) -> Iterator[Figure]:
    """Those of the summary's sensitivities, given the size ``of`` the figure and that of the ``whole`` map."""
    case = solution.case
    for path, value in figures_in(solution.summary["sensitivity"]):
        floor = {"total": whole, "probes": MINOR * whole / solution.measure}.get(str(path[0]), MINOR * whole)
        if path[0] == "parameters":
            floor = MINOR * of / (abs(case.parameters[str(path[1])]) or 1)
        size, is_part = max(abs(value), floor), path[0] in ("habitats", "zones")
        bias = solution.tolerance / 30 * size * bool(case.as_marched().time)  # from the adjoint's own steps
        words = f"The sensitivity ({name_of(path)})"
        yield Figure("derived", "", ("sensitivity", *path), words, value, size, is_part * _CANCELLED * whole, bias=bias)
