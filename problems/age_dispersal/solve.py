"""A case with ages and space in, its solution out."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.formulas import coordinates
from popfem.cases.timing import Stepping
from popfem.problems.age_dispersal.cohorts import Cohorts, State, between, open_cohorts
from popfem.problems.age_dispersal.movement import as_function
from popfem.problems.age_dispersal.renewal import reproduction
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.dispersal.history import frame_times
from popfem.problems.dispersal.ledger import Ledger
from popfem.problems.dispersal.solve import DispersalSolution
from popfem.problems.solution import begin_summary
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import largest, smallest, total, world
from popfem.runtime.progress import Stopwatch, report


@dataclass
class AgeDispersalSolution(DispersalSolution):
    """``u`` and the frames are the local total. ``maps`` holds the births and the age bands at the end."""

    maps: dict[str, fem.Function] = field(repr=False)


class _Run:
    """Steps from the start, or from a checkpoint, keeping a row for each step and the total at the saved times."""

    def __init__(self, cohorts: Cohorts, ledger: Ledger, checkpoints: Checkpoints | None) -> None:
        self.cohorts, self._ledger, self._checkpoints, case = cohorts, ledger, checkpoints, cohorts.case
        self.times = frame_times(Stepping.model_construct(**dict(case.time), step=cohorts.step))
        self.steps = math.ceil((case.end - case.start) / cohorts.step - 1e-7) or 1
        self.frames: list[np.ndarray] = []
        self.rows: list[list[float]] = []

    def _count(self, values: np.ndarray) -> float:
        as_function(self.cohorts.model, values, self.cohorts.model.unknowns)
        return float(total(self._ledger.cell_totals().sum()))

    def _record(self, state: State) -> None:
        births = self._count(state.births)
        self.rows.append(
            [state.time, self._count(self.cohorts.local_total(state.densities)), *self._ledger.probes(), births]
        )

    def finish(self) -> State:
        """The state at the end."""
        cohorts, case = self.cohorts, self.cohorts.case
        if (state := self._restore()) is None:
            self._record(state := cohorts.start())
            self.frames.append(cohorts.model.unknowns.x.array.copy())
        for index in range(len(self.rows), self.steps + 1):
            report("Ageing and dispersing", (index - 1) / self.steps)
            before, state = state, replace(cohorts.advance(state), time=case.start + index * cohorts.step)
            for time in self.times[len(self.frames) :]:
                if time <= state.time + 1e-7 * cohorts.step:
                    self.frames.append(
                        cohorts.function(cohorts.local_total(between(before, state, time).densities)).x.array.copy()
                    )
            self._record(
                state := replace(between(before, state, case.end), time=case.end) if index == self.steps else state
            )
            if index < self.steps and self._checkpoints and self._checkpoints.due():
                self._store(self._checkpoints, state)
        return state

    def _store(self, checkpoints: Checkpoints, state: State) -> None:
        model, cells = self.cohorts.model, self.cohorts.model.space.dofmap.list
        columns = np.column_stack([state.births, state.earlier_total, state.densities])  # type: ignore[list-item]
        cellwise = np.stack([self.cohorts.function(column).x.array[cells] for column in columns.T], axis=-1)
        frames = {f"frame{index}": frame[cells] for index, frame in enumerate(self.frames)}
        checkpoints.write(model.domain, {"rows": self.rows}, {"state": cellwise}, frames)

    def _restore(self) -> State | None:
        model = self.cohorts.model
        if not self._checkpoints or (stored := self._checkpoints.read(model.domain)) is None:
            return None
        record, arrays = stored

        def spread(cellwise: np.ndarray) -> np.ndarray:
            values = np.empty((len(model.unknowns.x.array), *cellwise.shape[2:]))
            values[model.space.dofmap.list] = cellwise
            return values

        self.rows, self.frames = record["rows"], [spread(arrays[f"frame{index}"]) for index in range(len(arrays) - 1)]
        columns = spread(arrays["state"])[: model.size]
        return State(self.rows[-1][0], columns[:, 2:], columns[:, 0], columns[:, 1])


def solve_age_dispersal(
    case: AgeDispersalCase, refinements: int = 0, checkpoints: Checkpoints | None = None
) -> AgeDispersalSolution:
    """Project a case to its end, with its cells in age and space halved ``refinements`` times. Collective."""
    clock = Stopwatch()
    with clock.stage("all", "Meshing and compiling"), open_cohorts(case, refinements) as cohorts:
        model, warnings = cohorts.model, list(cohorts.model.domain.warnings)
        ledger = Ledger(model)
        with clock.stage("solve", "Ageing and dispersing"):
            run = _Run(cohorts, ledger, checkpoints)
            state = run.finish()
        errors, factorisations = _errors(cohorts, state), cohorts.movement.factorisations
        warnings += [*(checkpoints.warnings if checkpoints else ()), *_doubts(cohorts, state)]
        with clock.stage("growth rate", "Finding the growth rate"):
            renewal = reproduction(cohorts, warnings) if case.output.growth_rate is not False else {}

    domain, edges = (
        model.domain,
        np.r_[np.linspace(0, case.age.max, cohorts.cells + 1), [case.age.max + cohorts.step] * case.age.open],
    )
    probes, tables = np.array(case.output.probes), {}
    if len(probes):
        gauge = model.basis.gauge(probes)
        by_age = np.array([gauge(cohorts.function(column)) for column in state.densities.T[: cohorts.cells]])
        tables["profiles"] = {"age": (edges[1:] + edges[:-1])[: cohorts.cells] / 2} | {
            f"probe {i}": row for i, row in enumerate(by_age.T, start=1)
        }
    maps = {"births": cohorts.function(state.births)}
    for low, high in case.output.age_bands:
        widths = np.diff(np.clip(edges, low, high + (high > case.age.max) * cohorts.step))
        maps[f"ages {low:g} to {high:g}"] = cohorts.function(state.densities @ widths)
    as_function(model, cohorts.local_total(state.densities), model.unknowns)

    summary = begin_summary(case, model.space.dofmap.index_map.size_global * state.densities.shape[1], world().size)
    summary |= {"cells": domain.mesh.topology.index_map(domain.dimension).size_global, "degree": case.method.degree}
    summary |= {"age_cells": cohorts.cells, "time": case.end, "steps": run.steps, "factorisations": factorisations}
    summary |= {
        "route": f"{run.steps:,} steps of {cohorts.cells} cohorts",
        "iterations": 0,
        "birth_rate": run.rows[-1][-1],
    }
    summary |= ledger.figures(errors=False) | errors | renewal | {"warnings": warnings}
    summary |= {"seconds": clock.seconds.pop("all"), "stages": clock.seconds}
    names = ["t", "total", *(f"probe {index + 1}" for index in range(len(probes))), "birth_rate"]
    tables["series"] = dict(zip(names, np.array(run.rows).T, strict=True))
    if len(probes):
        tables["probes"] = {**coordinates(case.mesh.as_given(probes)), "P": np.array(summary["probes"])}
    return AgeDispersalSolution(
        case, model.unknowns, summary, tables, model.basis, dict(zip(run.times, run.frames, strict=True)), maps
    )


def _errors(cohorts: Cohorts, state: State) -> dict[str, Any]:
    """Over space, and over age by the midpoint rule."""
    model = cohorts.model
    if model.exact is None:
        return {}
    form, squared = compile_form((model.u - model.exact) ** 2 * ufl.dx(degree=2 * model.case.method.degree + 6)), 0.0
    for cell in range(cohorts.cells):
        cohorts.movement.set_clock((cell + 0.5) * cohorts.step, state.time)
        as_function(model, state.densities[:, cell], model.unknowns)
        squared += cohorts.step * fem.assemble_scalar(form)
    return {"error_l2": float(np.sqrt(total(squared)))}


def _doubts(cohorts: Cohorts, state: State) -> list[str]:
    found, local = [], cohorts.local_total(state.densities)
    if (peclet := largest(cohorts.movement.peclet)) > 1:
        found.append(
            "The mesh does not resolve the drift at some ages (Péclet number up to "
            f"{peclet:.3g}), so it was stabilised "
            "by SUPG. Thin layers are smeared. Use smaller cells."
        )
    if smallest(local) < -1e-2 * largest(local) and not cohorts.case.exact:
        found.append(
            f"The local total falls below zero, to {smallest(local):.3g}. Use smaller cells, or more age.cells."
        )
    edges = np.linspace(0, cohorts.case.age.max, cohorts.cells + 1)
    if cohorts.mean_fertility(edges, state.time)[0] * cohorts.step > 0.7:
        found.append("The newborn reproduce too fast for this step, so the answer is rough. Use more age.cells.")
    return found
