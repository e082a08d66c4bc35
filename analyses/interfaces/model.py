"""A model with given parameters, which can be solved at any resolution."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Self

import numpy as np

from popfem.analyses.interfaces.family import Family
from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.analyses.interfaces.planning import Planner
from popfem.analyses.interfaces.prediction import Calibration, Predictor
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Solution


class Model[S: Solution](ABC):
    """Equations with given parameters, whose solutions are of the type S. Methods are collective unless they say so."""

    species: list[str]  # the names, if they have any
    parameters: Mapping[str, float]
    in_time: bool
    #: The relative error to reach, and whether the user has asked for it. That allows far more work.
    tolerance: float
    is_strict: bool
    estimates_error: bool

    @property
    @abstractmethod
    def resolution(self) -> Resolution:
        """What the user has set, with the defaults for the rest."""

    @abstractmethod
    def header(self) -> dict[str, Any]:
        """The keys that a summary starts with."""

    @abstractmethod
    def check_keys(self, keys: Iterable[str]) -> None:
        """Raise an InputError unless each is a number that can be varied. It does not communicate."""

    @abstractmethod
    def with_values(self, values: Mapping[str, float]) -> Self:
        """The model with other values at such keys. It does not communicate."""

    @abstractmethod
    def error_sources(self, all_kept: bool = False) -> list[ErrorSource[S]]:
        """Each is open if the user has left it open or has set a tolerance, unless ``all_kept``."""

    @abstractmethod
    def solve(self, resolution: Resolution, earlier: S | None = None) -> S:
        """One solve, without its errors. ``earlier`` is a solution at another resolution, to start from."""

    @abstractmethod
    def conclude(self, answer: S, solved: Collection[S]) -> None:
        """Add what is worked out for the answer alone, such as other stable states, given every solution made."""

    @abstractmethod
    def for_growth_rate(self, key: str) -> tuple[Self, list[str]]:
        """A model with the same growth rate at every value of a key, that computes little else; and any warning."""

    @abstractmethod
    def calibration(self) -> Calibration:
        """What is to be fitted. Raises an InputError if nothing is."""

    @abstractmethod
    def predictor(
        self, names: Sequence[str], resolution: Resolution, derivatives: bool
    ) -> AbstractContextManager[Predictor]:
        """The model made ready to predict its samples, for any values of those of these parameters that it uses."""

    @abstractmethod
    def along(self, key: str, start: float, end: float) -> tuple[Self, ContinuationParameter]:
        """The steady model, and the number at a key as its parameter. Raises an InputError if an end is unsound."""

    @abstractmethod
    def branch_resolution(self, parameter: ContinuationParameter) -> Resolution:
        """For such a steady model: where to start refining its branches."""

    @abstractmethod
    def family(self, parameter: ContinuationParameter, resolution: Resolution) -> Family:
        """Its steady equations at one resolution."""

    @abstractmethod
    def with_sensitivity(self, figure: str, rate: str) -> Self:
        """The model whose solutions have the ``sensitivity`` of a figure to a rate and to the parameters."""

    def planner(self) -> Planner[S] | None:
        """What chooses among the plans of its controls; None if it has none."""
        return None

    def with_probes(self, points: np.ndarray) -> Self:
        """For a model with space: the same, with its probes at these places of samples. It does not communicate."""
        raise NotImplementedError

    def repeats(self, keys: list[str], first: Mapping[str, float]) -> "Repeats[S]":
        """What the runs of a sweep over these keys can share, given the values of one. It does not communicate."""
        return Repeats(self)


class Repeats[S: Solution](ExitStack):
    """Solves a model again and again on one rank. This one shares nothing between the runs."""

    #: Whether ``quick_solution`` is worth trying.
    are_quick = False

    def __init__(self, model: Model[S]) -> None:
        super().__init__()
        self._model = model

    def model(self, values: Mapping[str, float]) -> Model[S]:
        """The model of one run."""
        return self._model.with_values(values)

    def keep(self, values: Mapping[str, float], solution: S) -> None:
        """Keep from the answer of a run whatever may serve the next."""

    def quick_solution(self, values: Mapping[str, float], resolution: Resolution, place: np.ndarray) -> S | None:
        """One solve at a given resolution; None if anything calls for more. ``place`` is the values, scaled alike."""
        return None
