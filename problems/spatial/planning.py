"""The plans of a case's controls, as rasters or stretches that are held in memory. Every method is collective."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from popfem.analyses.interfaces.planning import Choice, Objective, Plans
from popfem.analyses.resolution import MeshPlan
from popfem.analyses.summary import Address
from popfem.cases.controls import Control, PlanTable, Stretches
from popfem.cases.dispersal import DispersalCase
from popfem.cases.loading import located
from popfem.cases.plan_files import file_of, with_plans
from popfem.cases.rasters.frames import Frames
from popfem.cases.rasters.placing import place
from popfem.cases.rasters.raster import Raster
from popfem.cases.rasters.source import Source
from popfem.cases.rasters.tiles import Tiles
from popfem.problems.keys import without_adjoint
from popfem.problems.scope import NOT_NEGATIVE, Scope
from popfem.problems.spatial.adjoint.lagrangian import Wanted
from popfem.problems.spatial.meshing import meshed
from popfem.problems.spatial.plots import MOST_PLOTS, PlotMap, Plots, Samples
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import together


class _Held(Source):
    """Pixels in memory, in the precision of a plan's file; or as they are, for a trial."""

    is_trial = False

    def __init__(self, table: PlanTable, grid: Any, values: np.ndarray) -> None:
        super().__init__(table, table.file)
        self.grid, self.values, self.nodata = grid, values, [np.nan]

    def stored(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        return self.values[rows, columns].astype(np.float32)

    def read(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        return self.values[rows, columns].copy() if self.is_trial else super().read(frame, rows, columns)


class ControlPlanner:
    """A Planner. ``lowered`` makes the model of a case."""

    def __init__(self, case: DispersalCase, lowered: Callable[[Any], Any]) -> None:
        self._case, self._lowered = case, lowered
        domain = meshed(case.as_marched(), MeshPlan()).domain
        if domain.dimension == 1 and not case.mesh.shape:
            raise self._fault("control", 'on a line it needs mesh.shape = "interval". Give that in place of the file.')
        for name in sorted(
            without_adjoint(case) & {*case.control, *(case.optimise.parameters if case.optimise else ())}
        ):
            raise self._fault(
                "optimise",
                f"{name} has no adjoint, as it places a border or is in a release. It cannot be chosen with a control.",
            )
        self._plots = Plots.over(case.mesh, domain)
        if math.prod(self._plots.shape) > MOST_PLOTS:
            raise self._fault("control", f"a plan may have {MOST_PLOTS:,} pixels. Use a coarser raster, or less of it.")
        self._samples, self._scope = Samples(self._plots, case.mesh, domain, 8), Scope(case.with_areas(domain.shapes))
        self._areas = self._samples.integrals(1)
        #: For each control: the number of the choice that holds on each plot, or −1 where it stays low.
        self._numbers: dict[str, np.ndarray] = {}
        self.choices: Mapping[str, Choice] = {name: self._choice(name, one) for name, one in case.control.items()}
        del self._samples

    def _fault(self, key: str, message: str) -> InputError:
        return InputError(located(self._case.path, key, message))

    def _choice(self, name: str, control: Control) -> Choice:
        key, shape, (low, high) = f"control.{name}", self._plots.shape, control.range

        def integrals(entry: str, formula: Any) -> np.ndarray:
            points = self._samples.points if formula.names else None
            values = together(lambda: self._scope.checked(f"{key}.{entry}", formula, NOT_NEGATIVE, points))
            return self._samples.integrals(values)

        costs = integrals("cost", control.cost)
        allowed = (integrals("where", control.where) if control.where else self._areas) > self._areas / 2
        if not allowed.any():
            raise self._fault(f"{key}.where", "holds nowhere in the domain. Correct it, or remove it.")
        # Plots are joined into blocks as wide as a patch, and the last of a row takes the remainder.
        sides = np.ceil((control.patch or 0) / self._plots.widths - 1e-6).clip(1, shape).astype(int)
        indices = np.unravel_index(np.flatnonzero(allowed), shape)
        each = zip(indices, sides, shape, strict=True)
        blocks = np.ravel_multi_index(
            [np.minimum(index // side, count // side - 1) for index, side, count in each], shape
        )
        numbers = self._numbers[name] = np.full(len(allowed), -1)
        numbers[allowed] = np.unique(blocks, return_inverse=True)[1]
        areas = np.bincount(numbers[allowed], self._areas[allowed])
        places = np.transpose([np.bincount(numbers[allowed], one * self._areas[allowed]) / areas for one in indices])
        places = 2 * (places - places.min(axis=0)) / np.maximum(np.ptp(places, axis=0), 1) - 1
        least, budget = float(low * costs.sum()), control.budget
        return Choice(areas, (high - low) * np.bincount(numbers[allowed], costs[allowed]), places, least, budget)

    def _values(self, name: str, shares: np.ndarray) -> np.ndarray:
        """On each plot; NaN outside the domain."""
        low, high = self._case.control[name].range
        return np.where(self._areas > 0, low + (high - low) * np.r_[shares, 0][self._numbers[name]], np.nan)

    def _plan(self, name: str, shares: np.ndarray) -> Raster | Stretches:
        plots, low, values = self._plots, self._case.control[name].range[0], self._values(name, shares)
        if not plots.canvas:
            return Stretches(np.asarray(plots.ends), values, low)
        table = PlanTable.model_construct(file=Path(file_of(name, 2)), missing=low)
        raster = Raster(name, _Held(table, plots.canvas.grid, values.reshape(plots.shape)), Frames(), False)
        place(raster, self._case.mesh)
        return raster

    def model(self, plans: Plans, parameters: Mapping[str, float]) -> Any:
        planned = {name: self._plan(name, shares) for name, shares in plans.items()}
        return self._lowered(with_plans(self._case, planned, parameters))

    @contextmanager
    def objective(self, solution: DispersalSolution, figure: Address, parameters: Sequence[str]) -> Iterator[Objective]:
        case, domain, names = solution.case, solution.basis.domain, list(self.choices)
        samples, changing = Samples(self._plots, case.mesh, domain, solution.basis.degree + 1), [*names, *parameters]
        with self._lowered(case).differentiated(solution, figure, Wanted(parameters, names), changing) as adjoint:

            def objective(plans: Plans, values: Mapping[str, float]) -> tuple[float, Plans, Mapping[str, float]]:
                for name, shares in plans.items():
                    if raster := case.rasters.get(name):
                        held = raster.source
                        assert isinstance(held, _Held)
                        held.values[:], held.is_trial = self._values(name, shares).reshape(self._plots.shape), True
                        raster.tiles = Tiles(held)
                    else:
                        case.mesh.areas[name].values = self._values(name, shares)
                    adjoint.problem.scope.replan(domain, name)
                adjoint.update(values)
                gradient, slopes = adjoint(), {}
                for name in names:
                    by_plot = samples.integrals(samples.values(gradient.layers(adjoint.problem, name), changing))
                    slopes[name] = np.ptp(case.control[name].range) * np.bincount(self._numbers[name] + 1, by_plot)[1:]
                return gradient.value, slopes, dict(zip(parameters, np.ravel(gradient.parameters), strict=False))

            yield objective

    def describe(self, solution: DispersalSolution, plans: Plans) -> None:
        case, found = solution.case, solution.summary.setdefault("plan", {})
        for name, shares in plans.items():
            choice, values, stem = self.choices[name], self._values(name, shares), Path(file_of(name, 1)).stem
            low, high = case.control[name].range
            plan = PlotMap(stem, "plan", f"plan of {name}", name, self._plots, values, (low, high))
            solution.plot_maps.append(plan)
            found[name] = {"cost": float(choice.least + choice.costs @ shares), "area": float(choice.areas @ shares)}
            found[name]["probes"] = plan.at(np.array(case.output.probes)).tolist() if case.output.probes else []
