"""How far a model is from its samples, as a function of the parameters."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from popfem.analyses.differences import slope
from popfem.analyses.fitting.noise import NOISES, Loss, Noise
from popfem.analyses.interfaces.prediction import AdjointPredictor, Calibration, Predictor
from popfem.runtime.errors import InputError
from popfem.runtime.progress import quietly, report

_ON_BOUND = 1e-5  # of a parameter's range: nearer than the search would stop by chance


@dataclass(frozen=True)
class Evaluation:
    """The model at one point of the search. Derivatives are by the search's coordinates: (samples, parameters)."""

    point: np.ndarray
    expected: np.ndarray
    slopes: np.ndarray
    residuals: np.ndarray  # whose squares add up to the deviance; the last belongs to no sample
    jacobian: np.ndarray
    k: float  # the dispersion of negative binomial noise

    @property
    def deviance(self) -> float:
        """The sum of squared residuals."""
        return float(self.residuals @ self.residuals)

    @property
    def gradient(self) -> np.ndarray:
        """That of half the deviance."""
        return np.asarray(self.residuals @ self.jacobian)


class Misfit:
    """Works in the logarithm of a parameter whose bounds are positive, and else in tenths of its range."""

    def __init__(self, fit: Calibration, predictor: Predictor, parameters: Mapping[str, float]) -> None:
        self.fit, self.samples, self.predictor, self._given = fit, predictor.samples, predictor, parameters
        self.names = list(fit.parameters)
        self.lows, self.highs = np.array(list(fit.parameters.values())).T
        self.logarithmic, self.tenth = self.lows > 0, (self.highs - self.lows) / 10
        #: The bounds in the search's coordinates.
        self.low, self.high = self.point(self.lows), self.point(self.highs)
        self._solved: dict[tuple[float, ...], np.ndarray] = {}
        self.solves: float = 0
        #: How many gradients by the adjoint take the work of one Jacobian; 0 if the model has none.
        self.advantage = predictor.advantage if isinstance(predictor, AdjointPredictor) else 0.0

    @property
    def noise(self) -> Noise:
        """The distribution of the samples."""
        return NOISES[self.fit.noise](self.samples.values)

    def point(self, values: np.ndarray) -> np.ndarray:
        """The search's coordinates of parameter values."""
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, values, 1)), values / self.tenth)

    def values(self, point: np.ndarray) -> np.ndarray:
        """The parameter values at a point of the search, within their bounds."""
        unbounded = np.where(self.logarithmic, np.exp(np.clip(point, -700, 700)), point * self.tenth)
        return np.asarray(np.clip(unbounded, self.lows, self.highs))

    def parameters(self, point: np.ndarray) -> dict[str, float]:
        """All the case's parameters at a point of the search."""
        return {**self._given, **dict(zip(self.names, self.values(point).tolist(), strict=True))}

    def __call__(self, point: np.ndarray, loss: Loss | None = None) -> Evaluation:
        """Solve the model, unless only the catchability has changed. The loss is by default the noise's. Collective."""
        parameters = self.parameters(point)
        key = tuple(parameters[name] for name in self.predictor.names)
        if key not in self._solved:
            with self._solving(parameters):
                self._solved[key] = self.predictor(parameters, self._scales(point))
        return self._compared(point, loss, self._solved[key])[0]

    def by_adjoint(self, point: np.ndarray) -> tuple[Evaluation, np.ndarray]:
        """An evaluation whose derivatives leave out the model's own, and the gradient of half the deviance. Collective.

        It takes one march forwards and one backwards, and needs an ``advantage``.
        """
        assert isinstance(self.predictor, AdjointPredictor)
        with self._solving(parameters := self.parameters(point)):
            density, pull_back = self.predictor.taped(parameters)
            here, weights = self._compared(point, None, density[None])
            by_name = dict(zip(self.predictor.names, pull_back(weights), strict=True))
        return here, here.gradient + self._by_coordinates(point) * [by_name.get(name, 0) for name in self.names]

    @contextmanager
    def _solving(self, parameters: Mapping[str, float]) -> Iterator[None]:
        self.solves += self.predictor.cost
        report(f"Solve {self.solves:g}: " + ", ".join(f"{name} = {parameters[name]:.5g}" for name in self.names))
        with quietly():
            yield

    def _scales(self, point: np.ndarray) -> dict[str, float]:
        """The change over which each parameter matters."""
        values = self.values(point)
        return dict(zip(self.names, np.where(self.logarithmic, values, np.abs(values) + self.tenth / 100), strict=True))

    def _by_coordinates(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its coordinate."""
        return np.where(self.logarithmic, self.values(point), self.tenth)

    def _compared(self, point: np.ndarray, loss: Loss | None, found: np.ndarray) -> tuple[Evaluation, np.ndarray]:
        """The evaluation of what a predictor found, and the derivative of half its deviance by each density in that."""
        parameters, scales, nodes = self.parameters(point), self._scales(point), self.samples.nodes
        density, *derivatives = found.reshape(-1, *nodes.shape)
        by_name = dict(zip(self.predictor.names, derivatives, strict=False))

        def catch(name: str = "", change: float = 0) -> np.ndarray:
            changed = {**parameters, name: parameters.get(name, 0) + change, "t": nodes}
            return np.asarray(self.samples.effort * self.fit.catchability(changed))

        share = catch()
        if not (np.isfinite(share) & (share >= 0)).all():
            raise InputError(
                f"fit.catchability: '{self.fit.catchability.text}' is negative or not finite. Narrow the bounds."
            )
        changes = np.array([share * by_name.get(name, 0) for name in self.names])
        for row, name in enumerate(self.names):
            if name in self.fit.catchability.names:
                changes[row] += density * slope(partial(catch, name), scales[name])
        loss = loss or self.noise
        mean, by_model = loss.mean((share * density).sum(axis=0))
        slopes = by_model[:, None] * changes.sum(axis=1).T * self._by_coordinates(point)
        compared = loss.compare(mean)
        residuals = np.r_[compared.residuals, np.sqrt(compared.surplus)]
        jacobian = np.vstack([compared.by_mean[:, None] * slopes, np.zeros(len(point))])
        weights = share * by_model * compared.by_mean * compared.residuals
        return Evaluation(point, mean, slopes, residuals, jacobian, compared.k), weights

    def on_bounds(self, point: np.ndarray) -> np.ndarray:
        """For each parameter: −1 if it is on its lower bound, 1 on its upper bound, and else 0."""
        near = _ON_BOUND * (self.high - self.low)
        return np.asarray((point > self.high - near).astype(int) - (point < self.low + near))

    def relative_deviation(self, evaluation: Evaluation) -> float:
        """‖model − samples‖ / ‖samples‖."""
        fitted = self.noise.fitted(evaluation.expected)
        return float(np.linalg.norm(fitted - self.samples.values) / np.linalg.norm(self.samples.values))
