"""The rates of a case with ages and space, sampled over age and checked. No DOLFINx is needed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.fields import entries_of
from popfem.cases.formulas import Formula, PythonRate, coordinates
from popfem.meshes.landscape import Landscape
from popfem.meshes.quadrature import gauss_on
from popfem.problems.age.checks import mesh_warnings
from popfem.problems.age.rates import AgeRate
from popfem.problems.dispersal.checks import checked_landscape
from popfem.problems.scope import NOT_NEGATIVE, Scope

_PLACES = 300  # sampled in each habitat; for a Python function, which is slow, a thirtieth of them

#: Some points of each habitat, by its name; None stands for the cells in no habitat.
type Places = dict[str | None, np.ndarray]


def sample_places(landscape: Landscape) -> Places:
    """The middles of a few cells in each habitat."""
    centres = landscape.grid.nodes.mean(axis=1)
    return {
        name: centres[cells[:: 1 + len(cells) // _PLACES]]
        for mark, name in enumerate([None, *landscape.habitats.names])
        if len(cells := np.flatnonzero(landscape.habitats.marks == mark))
    }


class RateSamples:
    """The rates at a few places in each habitat, for any ages and times, with a scope's present parameters."""

    def __init__(self, case: AgeDispersalCase, places: Places, scope: Scope) -> None:
        self._scope = scope
        self._entries = {name: list(self._placed(case, name, places)) for name in case.rate_names}
        self._by_habitat = {name for name in case.rate_names if any(getattr(h, name) for h in case.habitat.values())}

    def _placed(self, case: AgeDispersalCase, name: str, places: Places) -> Iterator[tuple[str, Any, bool, np.ndarray]]:
        """For each entry of a rate in each habitat: its key, itself, whether it may be negative, and its points."""
        for habitat, points in places.items():
            key, rate = case.rate_in(habitat, name)
            for _, entry in entries_of(rate or Formula.of(0)):
                is_function = isinstance(entry, PythonRate)
                may_be_tensor = isinstance(rate, tuple) or (is_function and name == "diffusion")
                some = (
                    points[:1]
                    if self._scope.names(key, entry).isdisjoint("xy")
                    else points[:: 30 if is_function else 1]
                )
                yield key, entry, name in ("drift", "source") or may_be_tensor, some

    def depends_on(self, name: str, variables: str) -> bool:
        """Whether a rate depends anywhere on one of these variables."""
        return any(not self._scope.names(key, entry).isdisjoint(variables) for key, entry, *_ in self._entries[name])

    def is_local(self, name: str) -> bool:
        """Whether a rate may differ from place to place: by formula, by crowding or by habitat."""
        return name in self._by_habitat or self.depends_on(name, "xyP")

    def __call__(self, name: str, ages: np.ndarray, times: Any) -> np.ndarray:
        """A sparse population's rate at every place, along a new last axis. An InputError says if it is not allowed."""
        ages, times = (array[..., None] for array in np.broadcast_arrays(ages, times))
        found = [
            self._scope.checked(key, entry, None if signed else NOT_NEGATIVE, points, a=ages, t=times)
            for key, entry, signed, points in self._entries[name]
        ]
        return np.concatenate([values.reshape(*ages.shape[:-1], -1) for values in found], axis=-1)

    def _values(self, names: tuple[str, ...], **given: Any) -> Iterator[np.ndarray]:
        for key, entry, _, points in (placed for name in names for placed in self._entries[name]):
            yield self._scope.numbers(key, entry, points, **given)

    def fastest(self, ages: np.ndarray, time: float, crowd: float) -> float:
        """The highest mortality or fertility at these ages, when sparse or in this crowd."""
        rates = self._values(("mortality", "fertility"), a=ages[:, None], t=time, P=np.array([[[0]], [[crowd]]]))
        return max(float(np.nan_to_num(values).max()) for values in rates)

    def moves(self, age: float, time: float) -> bool:
        """Whether individuals of this age diffuse or drift anywhere, in a crowd of any size."""
        crowds = np.array([[1e-30], [1], [1e30]])
        return any(values.any() for values in self._values(("diffusion", "drift"), a=age, t=time, P=crowds))


def aged_landscape(case: AgeDispersalCase, refinements: int = 0) -> Landscape:
    """The landscape of a case whose rates make sense on it at every age."""
    landscape, cells = checked_landscape(case, refinements, most_halvings=0), case.age_cells * 2**refinements
    samples = RateSamples(case, sample_places(landscape), Scope(case))
    for name in case.rate_names:
        samples(name, gauss_on(np.linspace(0, case.age.max, cells + 1), 2)[0], case.start)
    # Jumps with age or time are sought at one place; those that depend on the place are not found.
    somewhere = case.with_parameters(
        {name: float(value) for name, value in coordinates(landscape.grid.points.mean(axis=0)).items()}
    )
    tables = ("rates", "habitat", "boundary", "point_source", "line_source", "initial")
    given = {key: value for key, value in case.formulas() if key.startswith(tables) and value.names & {"a", "t"}}
    rates = [AgeRate(somewhere, key, value) for key, value in (given | case.schedules).items()]
    landscape.grid.warnings += mesh_warnings(case, rates, cells, 1)
    return landscape
