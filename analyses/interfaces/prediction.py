"""What a fit needs of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

if TYPE_CHECKING:
    from popfem.cases.formulas import Formula
    from popfem.cases.samples import Samples


@dataclass(frozen=True)
class Calibration:
    """The bounds of each parameter to fit, the samples' kind of noise, and the share of the density that they catch.

    ``thresholds`` are the parameters that may place a jump.
    """

    parameters: Mapping[str, Sequence[float]]
    noise: str
    catchability: "Formula"
    thresholds: set[str]
    starts: int | None  # of the search, if the user has set their number


class Predictor(Protocol):
    """A model that is meshed and compiled once, and then solved for any parameters."""

    names: list[str]  # the parameters that the model itself uses
    samples: "Samples"
    cost: float  # of one call, in solves

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """u at the samples, then its derivative by each of ``names``: (1 + names, samples). Collective.

        For traps that sum their catch, the columns are those of ``problems.sampling.sampled``.
        """


@runtime_checkable
class AdjointPredictor(Predictor, Protocol):
    """One that can also find the gradient of a single number, by one more march for all the parameters."""

    advantage: float  # how many such gradients take the work of one call; 0 if it cannot find them

    def taped(self, parameters: Mapping[str, float]) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """u at the samples, and a function from weights to the gradient of their sum with u by ``names``. Collective.

        The weights have the shape of ``samples.nodes``. The function holds only until the model is solved again.
        """
