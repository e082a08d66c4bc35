"""A density over age, as the results and the estimate of its error need it."""

from collections.abc import Collection, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from popfem.cases.age import AgeCase
from popfem.problems.age.characteristics import floquet_of, population_of
from popfem.problems.age.history import History
from popfem.problems.age.profile import Profile
from popfem.problems.age.rates import AgeRate
from popfem.problems.cohorts.others import add_other_equilibria
from popfem.problems.cohorts.stability import Disturbance, leading_disturbance
from popfem.problems.cohorts.state import State
from popfem.problems.cohorts.steady import add_net_reproduction, judge_stability
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Scales, Solution
from popfem.runtime.parallel import world
from popfem.runtime.stack import load_mpi


@dataclass
class AgeSolution(Solution):
    """A density over age, and its history unless the case has no time. With several species it is their sum."""

    profile: Profile = field(repr=False)
    history: History | None = field(repr=False)
    equilibrium: State | None = field(default=None, repr=False)
    parts: dict[str, "AgeSolution"] = field(default_factory=dict, repr=False)
    replaced: np.ndarray | None = field(default=None, repr=False)  # the totals and the births of the equilibrium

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
        return cls(case, _as_function(profile), summary, tables, resolution, scales, profile, history)

    @property
    def species(self) -> Mapping[str, "AgeSolution"]:
        return self.parts

    def conclude(self, solved: Collection[Solution]) -> None:
        def disturbance(one: "AgeSolution") -> Disturbance:
            assert one.equilibrium
            return leading_disturbance(population_of(one.resolution.applied(one.case)), one.equilibrium)

        if self.case.seasons:
            add_net_reproduction(
                self, solved, lambda one, rate: floquet_of(one.resolution.applied(one.case)).net_reproduction(rate)
            )
        elif self.equilibrium:
            judge_stability(self, solved, disturbance, is_dear=bool(self.parts))
            add_other_equilibria(self, solved, lambda one: nullcontext(population_of(one.resolution.applied(one.case))))

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.profile.inside(points[:, 0])

    @cached_property
    def around_probes(self) -> tuple[np.ndarray, np.ndarray]:
        probes, edges = np.ravel(dict(self.case)["output"].probes), self.profile.edges
        cells = self.profile.basis_at(probes)[0]
        ages = (probes[:, None] + edges[cells, None] + np.diff(edges)[cells, None] * np.array([0.05, 0.5, 0.95])) / 2
        return ages[..., None], self.profile(ages)

    def stored(self) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        edges, mine = self.profile.edges, np.arange(len(self.profile.coefficients))[world().rank :: world().size]
        arrays = {
            "nodes": np.c_[edges[mine], edges[mine + 1]][..., None],
            "coefficients": self.profile.coefficients[mine],
        }
        arrays |= {f"species{index}": one.profile.coefficients[mine] for index, one in enumerate(self.parts.values())}
        return mine, arrays, {"species": list(self.parts)} if self.parts else {}

    def distance(self, finer: Solution) -> float:
        assert isinstance(finer, AgeSolution)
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
