"""The steady states of a dispersal case, with any number of species. Each species is a component."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from popfem.analyses.accuracy.work import dispersal_work
from popfem.analyses.interfaces.family import WATCHED, Family, Invasion
from popfem.analyses.resolution import Resolution
from popfem.cases.dispersal import DispersalCase
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.community import steady_search
from popfem.problems.spatial.conservation import Conservation
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.invasion import fastest_modes, groups_among, invasion_rate
from popfem.problems.spatial.meshing import Meshed, meshed
from popfem.problems.spatial.problem import Problem
from popfem.problems.varied import Varied
from popfem.runtime.errors import InputError, SolverError
from popfem.runtime.parallel import at_own_points, total
from popfem.solvers.system import Stage


def finer_mesh(resolution: Resolution, mesh: Meshed) -> Resolution:
    """The resolution with every cell halved, and with any outline that is only approximate followed more closely."""
    finer = resolution.halved(1)
    assert finer.mesh
    return replace(finer, mesh=replace(finer.mesh, outline=finer.mesh.outline + mesh.approximate))


class DispersalFamily(Family):
    """G is the steady residual. The entries of u that edges fix are zero, and stand for the edges' values."""

    shows_patterns = True
    parameter: Varied[DispersalCase]

    def __init__(self, parameter: Varied[DispersalCase], resolution: Resolution, made_at: float = 0.0) -> None:
        """The mesh is that of the case at q = ``made_at``."""
        super().__init__(parameter, resolution)
        assert resolution.mesh
        case = at_resolution(parameter.case_at(made_at), resolution)
        case = case.model_copy(update={"output": case.output.model_copy(update={"growth_rate": False})})
        self.mesh = meshed(case, resolution.mesh, most_halvings=0)
        self.problem = build(case, self.mesh.domain, [parameter.name] if parameter.name else [])
        self.system = self.enter_context(self.problem.system(whole=True))
        if self.system.solver.iterative:  # multigrid does not suit the indefinite matrices of unstable states
            self.system.solver.fall_back()
        basis, domain = self.problem.basis, self.mesh.domain
        self.component, self.count, self._q = self.system.component, len(self.problem.parts), made_at
        self.work = self.count * dispersal_work(basis.count, domain.dimension, basis.degree)
        self.figures = {"unknowns": basis.count, "cells": domain.cell_count, "degree": basis.degree}
        self.warnings += domain.warnings

    @cached_property
    def _conservation(self) -> Conservation:
        return Conservation(self.problem, self.system, self.go)

    def _borrowed(self) -> Problem:
        """The problem with a scope that forgets the constants it hands out, so that the same forms serve each time."""
        scope = copy(self.problem.scope)
        return replace(self.problem, scope=scope, species=[replace(one, scope=scope) for one in self.problem.species])

    def _turn_to(self, q: float) -> None:
        assert self.parameter.name
        self.problem.update(self.system, {self.parameter.name: self.parameter.value(q)})

    def go(self, uq: np.ndarray) -> None:
        """Put the system at a pair (u, q)."""
        if uq[-1] != self._q:
            self._q = np.nan
            self._turn_to(uq[-1])
            self._q = uq[-1]
        self.system.state = uq[:-1]

    def summed(self, values: np.ndarray) -> np.ndarray:
        return total(values)

    def residual(self, uq: np.ndarray) -> np.ndarray:
        conservation = self._conservation
        try:
            self.go(uq)
        except InputError:  # a trial value beyond the range, at which an edge's density is undefined
            return np.full(self.system.size, np.nan)
        return self.system.residual() + conservation.term()

    def inverse(self, uq: np.ndarray, held: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if held.all():
            return np.zeros_like
        stage = Stage(shift=self._conservation.shift)
        self.go(uq)
        with self.system.holding(held):
            self.system.linearise(stage)
        return self.system.solver.solve

    def steady(self, q: float) -> np.ndarray:
        problem, system = self.problem, self.system
        self.go(np.append(np.zeros(system.size), q))
        problem.upwinding.follow(system)
        steady_search(problem, system).run()
        if self.is_negative(uq := np.append(system.state * system.free, q)):
            raise SolverError("The steady state has negative densities: more is removed than is there.")
        return uq

    def exponents(self, uq: np.ndarray, held: np.ndarray) -> list[complex] | None:
        if held.all():
            return []
        neutral = self._conservation.neutral(held)

        def fastest(count: int) -> list[complex]:
            values = [mode.value for mode in fastest_modes(self._borrowed(), self.system, count + neutral)]
            return sorted(sorted(values, key=abs)[neutral:], key=lambda value: -value.real)

        self.go(uq)
        with self.system.holding(held):
            found = fastest(1)
            if self.count == 1:  # what branches off an unstable state of one species is unstable too
                return found[:1] or None
            return (fastest(WATCHED) if all(value.real > 0 for value in found) else found) or None

    def invasions(self, uq: np.ndarray, held: np.ndarray) -> list[Invasion]:
        self.go(uq)
        found, state = [], self.system.state
        for group in groups_among(self.system, state, held) if held.any() else ():
            rate, mode = invasion_rate(self._borrowed(), self.system, state, group), None
            if rate and rate.mode is not None:
                mode = np.abs(rate.vector()) * group[self.component] * self.system.free
            found.append(Invasion(group, rate.value if rate else np.nan, mode))
        return found

    def totals(self, uq: np.ndarray) -> np.ndarray:
        self.go(uq)
        basis = self.problem.basis
        each = zip(basis.parts, basis.functions(self.system.function), strict=True)
        return np.array([self._counting(part).total(own) for part, own in each])

    def _counting(self, part: DensitySpace) -> DensitySpace:
        return part

    def is_negative(self, uq: np.ndarray) -> bool:
        self.go(uq)
        return self.system.is_negative()

    def adapt(self, uq: np.ndarray) -> bool:
        self.go(uq)
        return self.problem.upwinding.follow(self.system)

    def carried(self, other: Self, array: np.ndarray) -> np.ndarray:
        source, target = other.problem.basis, self.problem.basis
        each = [
            at_own_points(lambda at: old.evaluator(at, testing=True)(own), new.nodes[: new.size])  # noqa: B023
            for old, own, new in zip(
                source.parts, source.functions(source.function(array[:-1])), target.parts, strict=True
            )
        ]
        return np.append(np.nan_to_num(target.joined(each)) * self.system.free, array[-1])

    def finer(self) -> Resolution:
        return finer_mesh(self.resolution, self.mesh)
