"""How far a model is from its samples, as a function of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from popfem.cases.fitting import Fit
from popfem.cases.samples import Samples
from popfem.problems.differences import slope
from popfem.runtime.errors import InputError
from popfem.runtime.progress import quietly, report


class Predictor(Protocol):
    """A model that is meshed and compiled once, and then solved for any parameters."""

    names: list[str]  # the parameters that the model itself uses

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """u at the samples, then its derivative by each of ``names``: (1 + names, samples). Collective."""


@dataclass(frozen=True)
class Evaluation:
    """The model at one point of the search. Derivatives are by the search's coordinates: (samples, parameters)."""

    point: np.ndarray
    expected: np.ndarray
    slopes: np.ndarray
    residuals: np.ndarray  # whose squares add up to the deviance
    jacobian: np.ndarray

    @property
    def deviance(self) -> float:
        """The sum of squared residuals."""
        return float(self.residuals @ self.residuals)


class Misfit:
    """Works in the logarithm of a parameter whose bounds are positive, and else in tenths of its range."""

    def __init__(self, fit: Fit, samples: Samples, predictor: Predictor, parameters: Mapping[str, float]) -> None:
        self.fit, self.samples, self.predictor, self._given = fit, samples, predictor, parameters
        self.names = list(fit.parameters)
        self.lows, self.highs = np.array(list(fit.parameters.values())).T
        self._logarithmic, self._tenth = self.lows > 0, (self.highs - self.lows) / 10
        self._solved: dict[tuple[float, ...], np.ndarray] = {}
        self.solves = 0

    def point(self, values: np.ndarray) -> np.ndarray:
        """The search's coordinates of parameter values."""
        return np.where(self._logarithmic, np.log(np.where(self._logarithmic, values, 1)), values / self._tenth)

    def values(self, point: np.ndarray) -> np.ndarray:
        """The parameter values at a point of the search, within their bounds."""
        unbounded = np.where(self._logarithmic, np.exp(np.clip(point, -700, 700)), point * self._tenth)
        return np.asarray(np.clip(unbounded, self.lows, self.highs))

    def __call__(self, point: np.ndarray) -> Evaluation:
        """Solve the model, unless only the catchability has changed. Collective."""
        values = self.values(point)
        parameters = {**self._given, **dict(zip(self.names, values.tolist(), strict=True))}
        scales = dict(
            zip(self.names, np.where(self._logarithmic, values, np.abs(values) + self._tenth / 100), strict=True)
        )
        key = tuple(parameters[name] for name in self.predictor.names)
        if key not in self._solved:
            self.solves += getattr(self.predictor, "cost", 1)
            report(f"Solve {self.solves}: " + ", ".join(f"{name} = {parameters[name]:.5g}" for name in self.names))
            with quietly():
                self._solved[key] = self.predictor(parameters, scales)
        density, *derivatives = self._solved[key]
        by_name = dict(zip(self.predictor.names, derivatives, strict=True))

        def catch(name: str = "", change: float = 0) -> np.ndarray:
            changed = {**parameters, name: parameters.get(name, 0) + change, "t": self.samples.times}
            return np.asarray(self.samples.effort * self.fit.catchability(changed))

        share = catch()
        if not (np.isfinite(share) & (share >= 0)).all():
            raise InputError(
                f"fit.catchability: '{self.fit.catchability.text}' is negative or not finite. Narrow the bounds."
            )
        slopes = [
            share * by_name.get(name, 0) + density * slope(lambda change, name=name: catch(name, change), scales[name])  # type: ignore[misc]
            for name in self.names
        ]
        return self._compared(
            point, share * density, np.transpose(slopes) * np.where(self._logarithmic, values, self._tenth)
        )

    def _compared(self, point: np.ndarray, expected: np.ndarray, slopes: np.ndarray) -> Evaluation:
        observed = self.samples.values
        if self.fit.noise == "gaussian":
            size = np.linalg.norm(observed)
            return Evaluation(point, expected, slopes, (expected - observed) / size, slopes / size)
        # Far from the population a computed density may be a hair below zero; a mean count cannot be.
        hair = 1e-9 * observed.mean()
        root = np.hypot(expected, 2 * hair)
        mean = np.where(expected > 0, (expected + root) / 2, 2 * hair**2 / (root + np.abs(expected)))
        slopes = slopes * (mean / root)[:, None]
        ratio = np.where(observed > 0, observed / mean, 1)
        halves = np.where(observed > 0, observed * (np.log(ratio) + 1 / ratio - 1), mean)
        close = np.abs(mean - observed) < 1e-4 * mean  # where that difference cancels
        residuals = np.where(
            close, (mean - observed) / np.sqrt(mean), np.sign(mean - observed) * np.sqrt(2 * np.abs(halves))
        )
        by_mean = np.where(close, 1 / np.sqrt(mean), (1 - observed / mean) / np.where(close, 1, residuals))
        return Evaluation(point, mean, slopes, residuals, by_mean[:, None] * slopes)

    def relative_deviation(self, evaluation: Evaluation) -> float:
        """‖model − samples‖ / ‖samples‖."""
        return float(np.linalg.norm(evaluation.expected - self.samples.values) / np.linalg.norm(self.samples.values))
