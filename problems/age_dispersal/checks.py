"""The rates of a case with ages and space, sampled over age and checked. No DOLFINx is needed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.fields import entries_of
from popfem.cases.formulas import Formula, PythonRate
from popfem.meshes.landscape import Landscape
from popfem.meshes.quadrature import gauss_on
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

    def moves(self, age: float, time: float) -> bool:
        """Whether individuals of this age diffuse or drift anywhere, in a crowd of any size."""
        crowds = np.array([[1e-30], [1], [1e30]])
        return any(values.any() for values in self._values(("diffusion", "drift"), a=age, t=time, P=crowds))


def checked_places(case: AgeDispersalCase, landscape: Landscape) -> Places:
    """Places to sample the rates at, once these are known to make sense there at every age."""
    samples = RateSamples(case, places := sample_places(landscape), Scope(case))
    for name in case.rate_names:
        samples(name, gauss_on(np.linspace(0, case.age.max, case.age_cells + 1), 2)[0], case.start)
    return places
