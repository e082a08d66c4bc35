"""A case with ages as dispersal sees it, and its rates over age. No DOLFINx is needed."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.dispersal import DispersalCase
from popfem.cases.fields import walk
from popfem.cases.formulas import Formula, coordinates
from popfem.cases.loading import located
from popfem.cases.schedules import LifeTable
from popfem.meshes.landscape import Landscape
from popfem.problems.age.checks import mesh_warnings
from popfem.problems.age.profile import gauss_on
from popfem.problems.age.rates import AgeRate
from popfem.problems.dispersal.checks import checked_landscape
from popfem.problems.values import values_of
from popfem.runtime.errors import InputError, at_point

_PLACES = 300  # sampled in each habitat


def at_age(case: AgeDispersalCase, age: Any, time: Any) -> dict[str, Any]:
    """The values that stand for age and time in the case's formulas; a life table goes by its key."""
    return {"a": age, "t": time, **{key: schedule(age, time) for key, schedule in case.schedules.items()}}


def one_cohort(case: AgeDispersalCase) -> AgeDispersalCase:
    """The dispersal case that a cohort follows: its age, the total and each life table are parameters."""

    def named(table: Any, key: str) -> Any:
        tables = {
            name: Formula(f"{key}.{name}", f"{key}.{name}") for name, value in table if isinstance(value, LifeTable)
        }
        return table.model_copy(update=tables)

    values = {name: float(value) for name, value in at_age(case, case.age.max / 2, case.start).items() if name != "t"}
    changes = {"rates": named(case.rates, "rates"), "initial": case.initial and named(case.initial, "initial")}
    changes["habitat"] = {name: named(table, f"habitat.{name}") for name, table in case.habitat.items()}
    return case.model_copy(update={**changes, "parameters": {**case.parameters, **values, "P": 0.0}})


def is_local(cohort: DispersalCase, name: str) -> bool:
    """Whether a rate of ``one_cohort`` may differ from place to place: by formula, by crowding or by habitat."""
    by_formula = any(not rate.names.isdisjoint("xyP") for rate in cohort.values_of(name))
    return by_formula or any(getattr(habitat, name) for habitat in cohort.habitat.values())


class RateSamples:
    """The rates of ``one_cohort`` at a few places in each habitat, for any ages and times."""

    def __init__(self, cohort: AgeDispersalCase, landscape: Landscape) -> None:
        self._cohort, marks = cohort, landscape.habitats.marks
        centres = landscape.grid.nodes.mean(axis=1)
        self._places = {
            name: centres[cells[:: 1 + len(cells) // _PLACES]]
            for mark, name in enumerate([None, *landscape.habitats.names])
            if len(cells := np.flatnonzero(marks == mark))
        }

    def _entries(self, name: str, given: Mapping[str, Any]) -> Iterator[tuple[str, bool, np.ndarray, np.ndarray]]:
        """For each entry of a rate in each habitat: its key, whether it may be negative, the places and its values."""
        for habitat, places in self._places.items():
            key, rate = self._cohort.rate_in(habitat, name)
            entries: list[Any] = [entry for _, entry in walk(rate or Formula.of(0)) if not isinstance(entry, tuple)]
            for entry in entries:
                points = (
                    places[:1] if entry.names.isdisjoint("xy") else places[:: 1 if isinstance(entry, Formula) else 30]
                )
                values = values_of(key, entry, {**given, **coordinates(points)})
                yield (
                    key,
                    name in ("drift", "source") or len(entries) > 1 or values.ndim > np.ndim(given["a"]),
                    points,
                    values,
                )

    def __call__(self, name: str, ages: np.ndarray, times: Any, parameters: Mapping[str, float]) -> np.ndarray:
        """A sparse population's rate at every place, along a new last axis.

        Raises an InputError if it is not allowed.
        """
        ages, times = (array[..., None] for array in np.broadcast_arrays(ages, times))
        found = []
        for key, signed, points, values in self._entries(
            name, {**parameters, **at_age(self._cohort, ages, times), "P": 0}
        ):
            for index in np.argwhere(~np.isfinite(values) | ((values < 0) & (not signed))):
                at = tuple(index[: ages.ndim - 1])
                place = (
                    f"{at_point(points[index[ages.ndim - 1]])}, a = {ages[at].item():.6g}, t = {times[at].item():.6g}"
                )
                allowed = "finite" if signed else "finite and not negative"
                message = f"is {values[tuple(index)]:.4g} at {place}, and must be {allowed}. Correct it."
                raise InputError(located(self._cohort.path, key, message))
            found.append(values.reshape(*ages.shape[:-1], -1))
        return np.concatenate(found, axis=-1)

    def fastest(self, ages: np.ndarray, time: float, parameters: Mapping[str, float], crowd: float) -> float:
        """The highest mortality or fertility at these ages, when sparse or in this crowd."""
        given = {**parameters, **at_age(self._cohort, ages[:, None], time), "P": np.array([[[0]], [[crowd]]])}
        entries = (entry for name in ("mortality", "fertility") for entry in self._entries(name, given))
        return max(float(np.nan_to_num(values).max()) for *_, values in entries)

    def moves(self, age: float, time: float, parameters: Mapping[str, float]) -> bool:
        """Whether individuals of this age diffuse or drift anywhere, in a crowd of any size."""
        given = {
            **parameters,
            **at_age(self._cohort, np.full((1, 1), age), time),
            "P": np.array([[1e-30], [1], [1e30]]),
        }
        return any(values.any() for name in ("diffusion", "drift") for *_, values in self._entries(name, given))


def aged_landscape(case: AgeDispersalCase, refinements: int = 0) -> tuple[Landscape, RateSamples]:
    """The landscape of a case whose rates make sense on it at every age."""
    cohort, cells = one_cohort(case), case.age_cells * 2**refinements
    landscape = checked_landscape(cohort, refinements, most_halvings=0)
    samples = RateSamples(cohort, landscape)
    ages = gauss_on(np.linspace(0, case.age.max, cells + 1), 2)[0]
    for name in ("diffusion", "drift", "mortality", "fertility", "source"):
        samples(name, ages, case.start, cohort.parameters)
    # Jumps with age or time are sought at one place; those that depend on the place are not found.
    somewhere = case.with_parameters(
        {name: float(value) for name, value in coordinates(landscape.grid.points.mean(axis=0)).items()}
    )
    tables = ("rates", "habitat", "boundary", "point_source", "line_source", "initial")
    given = {key: value for key, value in case.formulas() if key.startswith(tables) and value.names & {"a", "t"}}
    rates = [AgeRate(somewhere, key, value) for key, value in (given | case.schedules).items()]
    landscape.grid.warnings += mesh_warnings(case, rates, cells, 1)
    return landscape, samples
