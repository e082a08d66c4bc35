"""What the search for a plan needs of a model. A plan has a share of its control's range, from 0 to 1, on each plot."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from popfem.analyses.summary import Address

#: By the name of each control.
type Plans = Mapping[str, np.ndarray]
#: From plans and parameters to a figure, and its derivatives by the shares of each plan and by each parameter.
type Objective = Callable[[Plans, Mapping[str, float]], tuple[float, Plans, Mapping[str, float]]]


@dataclass(frozen=True)
class Choice:
    """The plots of one control: their ``areas``, the ``costs`` of their whole range, and their ``places``.

    Doing nothing costs the ``least``. Each coordinate of the places goes from −1 to 1.
    """

    areas: np.ndarray
    costs: np.ndarray
    places: np.ndarray
    least: float
    budget: float | None


class Planner[S](Protocol):
    """Every method is collective."""

    choices: Mapping[str, Choice]

    def model(self, plans: Plans, parameters: Mapping[str, float]) -> Any:
        """The Model of an ordinary run, with the plans as their files will hold them."""

    def objective(self, solution: S, figure: Address, parameters: Sequence[str]) -> AbstractContextManager[Objective]:
        """At the resolution of a solution of such a model, which is of no other use afterwards."""

    def describe(self, solution: S, plans: Plans) -> None:
        """Give a solution of such a model the summary's ``plan``, and the maps of the plans."""
