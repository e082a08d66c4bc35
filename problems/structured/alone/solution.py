"""A density over age, as the results and the estimate of its error need it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Scales
from popfem.cases.age import AgeCase
from popfem.problems.structured.alone.history import History
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.cohorts.steady import AgedSolution
from popfem.problems.structured.rates import AgeRate
from popfem.runtime.parallel import world
from popfem.runtime.stack import load_mpi


@dataclass(kw_only=True)
class AgeSolution(AgedSolution[AgeCase]):
    """A density over age, and its history unless the case has no time. With several species it is their sum."""

    profile: Profile = field(repr=False)
    history: History | None = field(repr=False)
    parts: dict[str, Self] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls,
        case: AgeCase,
        resolution: Resolution,
        profile: Profile,
        history: History | None,
        figures: dict[str, Any],
        pace: float,
    ) -> "AgeSolution":
        """Its summary has the profile's own figures, and then these. ``pace`` is a typical rate of growth."""
        reference = np.linspace(-1, 1, 2 * profile.degree + 2)
        samples, probes = profile.within_cells(reference)[1], np.array(case.output.probes).reshape(-1)
        summary = {"total": profile.total, "min": float(samples.min()), "max": float(samples.max())}
        summary |= {"probes": profile(probes).tolist(), **figures} | (
            {"open_class": profile.oldest} if case.age.open else {}
        )
        if case.exact and not case.species:
            exact = AgeRate.at(case, "exact.u")
            # Just inside each cell, since the exact solution may jump between them.
            ages, samples = profile.within_cells((1 - 1e-9) * reference)
            summary["error_l2"] = profile.distance(lambda ages: exact.checked(ages, case.end))
            summary["error_max"] = float(np.nanmax(np.abs(samples - exact(ages, case.end))))
        numbers = np.abs(profile.coefficients[:, 0]) * np.diff(profile.edges)
        typical = float((numbers / (numbers.sum() or 1)) @ np.abs(profile.coefficients[:, 0]))
        tables = history.tables() if history else {}
        tables |= {"probes": {"age": probes, "u": np.array(summary["probes"])}} if len(probes) else {}
        scales = Scales(float(numbers.sum()), typical, pace)
        return cls(
            case=case,
            u=_as_function(profile),
            summary=summary,
            tables=tables,
            resolution=resolution,
            scales=scales,
            profile=profile,
            history=history,
        )

    @property
    def species(self) -> Mapping[str, Self]:
        return self.parts

    @property
    def measure(self) -> float:
        return self.case.age.max

    @property
    def times(self) -> list[float]:
        return list(self.history.profiles) if self.history else []

    def profile_at(self, time: float | None) -> Profile:
        """That at one of the ``times``, or at the end."""
        return self.history.profiles[time] if self.history and time is not None else self.profile

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.profile.inside(points[:, 0])

    def at_time(self, points: np.ndarray, time: float) -> np.ndarray:
        return self.profile_at(time).inside(points[:, 0])

    @cached_property
    def around_probes(self) -> tuple[np.ndarray, np.ndarray]:
        probes, edges = np.ravel(self.case.output.probes), self.profile.edges
        cells = self.profile.basis_at(probes)[0]
        ages = (probes[:, None] + edges[cells, None] + np.diff(edges)[cells, None] * np.array([0.05, 0.5, 0.95])) / 2
        return ages[..., None], self.profile(ages)

    def stored(self, time: float | None = None) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        whole, parts = self.profile_at(time), [one.profile_at(time) for one in self.parts.values()]
        edges, mine = whole.edges, np.arange(len(whole.coefficients))[world().rank :: world().size]
        arrays = {"nodes": np.c_[edges[mine], edges[mine + 1]][..., None], "coefficients": whole.coefficients[mine]}
        arrays |= {f"species{index}": one.coefficients[mine] for index, one in enumerate(parts)}
        return mine, arrays, {"species": list(self.parts)} if self.parts else {}

    def distance(self, finer: Self) -> float:
        if self.parts:
            return float(np.linalg.norm([one.distance(finer.parts[name]) for name, one in self.parts.items()]))
        return self.profile.distance(finer.profile, finer.profile.edges)


def _as_function(profile: Profile) -> fem.Function:
    mesh = dolfinx_mesh.create_interval(load_mpi().COMM_SELF, len(profile.edges) - 1, (0, len(profile.edges) - 1))
    function = fem.Function(fem.functionspace(mesh, ("DG", profile.degree)), name="u")
    space, nodes = function.function_space, np.rint(mesh.geometry.x[:, 0]).astype(int)
    mesh.geometry.x[:, 0] = profile.edges[nodes]
    values = profile.within_cells(2 * space.element.interpolation_points[:, 0] - 1)[1]
    function.x.array[space.dofmap.list] = values[nodes[mesh.geometry.dofmaps[0][:, 0]]]
    return function
