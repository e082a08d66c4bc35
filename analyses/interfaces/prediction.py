"""What a fit needs of a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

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
