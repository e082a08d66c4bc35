"""How samples scatter about what the model expects: each kind of noise with its likelihood and its residuals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import optimize, special

_HAIR = 1e-9  # of a typical sample: the mean that stands for a computed density of zero, or a hair below it
_BACKGROUND = 0.03  # of a typical sample: far above the ripples of a mesh, and still below what was found
_CLOSE = 1e-4  # a count this near its mean has a deviance that cancels in rounding
_LEAST_K, _POISSON_K = 1e-6, 1e4  # the range of k; the upper end is times the largest count, and is Poisson's noise
_RAREST = 1e-15  # the least chance that rounding tells from 0 and 1; it limits a quantile residual to ±8


def floored(expected: np.ndarray, floor: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """A smooth, positive max(m, 0) that equals ``floor`` at m = 0, and its derivative."""
    root = np.hypot(expected, 2 * floor)
    mean = np.where(expected > 0, (expected + root) / 2, 2 * floor**2 / (root + np.abs(expected)))
    return mean, mean / root


@dataclass(frozen=True)
class Comparison:
    """Samples against a model. The squares of the residuals and ``surplus`` add up to the deviance.

    ``by_mean`` is the derivative of each residual by its mean, and ``k`` the dispersion, if the noise has one.
    """

    residuals: np.ndarray
    by_mean: np.ndarray
    k: float = np.inf
    surplus: float = 0.0


class Loss(ABC):
    """A distance between the ``observed`` values and a model's, as a sum of squares."""

    def __init__(self, observed: np.ndarray) -> None:
        self.observed = observed

    def mean(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's values as this loss can use them, and the derivatives of those by the model's."""
        return floored(expected, _HAIR * self.observed.mean())

    @abstractmethod
    def compare(self, mean: np.ndarray) -> Comparison:
        """The residuals of the samples about these means, positive where the model is above."""


class Roots(Loss):
    """Squared differences of square roots, over a background.

    It is no likelihood, but it stays smooth where the model expects nothing, and so leads a search out of such a place.
    """

    def mean(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return floored(expected, _BACKGROUND * np.abs(self.observed).mean())

    def compare(self, mean: np.ndarray) -> Comparison:
        roots = np.sqrt(self.mean(self.observed)[0])
        size = np.linalg.norm(roots)
        return Comparison((np.sqrt(mean) - roots) / size, 0.5 / np.sqrt(mean) / size)


class Noise(Loss):
    """A distribution of samples. Its deviance is −2 log L up to a constant, or else a sum of squares."""

    #: The summary's name for the noise's own parameter, which counts in the AIC; empty if it has none.
    parameter: ClassVar[str] = ""

    def stranded(self, mean: np.ndarray, share: float) -> np.ndarray:
        """Flags the samples that found something where the model expects less than this share of a typical one."""
        return (self.observed > 0) & (mean < share * self.observed.mean())

    def fitted(self, mean: np.ndarray) -> np.ndarray:
        """What is to be set beside the observed values."""
        return mean

    @abstractmethod
    def information(self, mean: np.ndarray, k: float) -> np.ndarray:
        """Fisher's information on each mean, in the units of the deviance."""

    @abstractmethod
    def log_likelihood(self, mean: np.ndarray) -> float:
        """With all its constants, and with the noise's own parameter at its best."""

    @abstractmethod
    def standardised(self, mean: np.ndarray, scale: float) -> np.ndarray:
        """Residuals that are standard normal if the model holds, and positive where more was found than it expects.

        ``scale`` is the deviance that one degree of freedom is worth.
        """


class Gaussian(Noise):
    """Normal errors of one unknown size σ."""

    parameter = "sigma"

    @property
    def unit(self) -> float:
        """The error whose residual is 1. It makes the deviance the same in any units."""
        return float(np.linalg.norm(self.observed))

    def mean(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return expected, np.ones(len(expected))

    def compare(self, mean: np.ndarray) -> Comparison:
        return Comparison((mean - self.observed) / self.unit, np.full(len(mean), 1 / self.unit))

    def stranded(self, mean: np.ndarray, share: float) -> np.ndarray:
        return np.zeros(len(mean), bool)

    def information(self, mean: np.ndarray, k: float) -> np.ndarray:
        return self.compare(mean).by_mean ** 2

    def log_likelihood(self, mean: np.ndarray) -> float:
        variance = max(float(np.mean(self.compare(mean).residuals ** 2)), _RAREST**2)
        return float(-len(mean) * (np.log(2 * np.pi * variance) + 1) / 2 - len(mean) * np.log(self.unit))

    def standardised(self, mean: np.ndarray, scale: float) -> np.ndarray:
        return np.asarray(-self.compare(mean).residuals / np.sqrt(max(scale, 1e-300)))


class Lognormal(Gaussian):
    """Normal errors of size σ in the logarithm, so that the model gives the median."""

    unit = 1.0

    def mean(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return floored(expected, _HAIR * self.observed)

    def compare(self, mean: np.ndarray) -> Comparison:
        return Comparison(np.log(mean / self.observed), 1 / mean)

    def stranded(self, mean: np.ndarray, share: float) -> np.ndarray:
        return mean < share * self.observed

    def log_likelihood(self, mean: np.ndarray) -> float:
        return super().log_likelihood(mean) - float(np.log(self.observed).sum())


class Discrete(Noise):
    """Whole numbers. Their residuals are randomised quantile residuals, which are normal however many are zero."""

    @abstractmethod
    def chance_below(self, counts: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        """The chance of a sample less than each of these positive counts."""

    def standardised(self, mean: np.ndarray, scale: float) -> np.ndarray:
        found = self.observed > 0
        low = np.where(found, self.chance_below(np.where(found, self.observed, 1), mean, scale), 0)
        high = self.chance_below(self.observed + 1, mean, scale)
        share = np.random.default_rng(0).random(len(mean))  # the same in each run, and on each rank
        return np.asarray(special.ndtri(np.clip(low + share * (high - low), _RAREST, 1 - _RAREST)))

    def _of_deviances(
        self, halves: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Deviance residuals and their derivatives, from half of each count's deviance."""
        excess = mean - self.observed
        close = np.abs(excess) < _CLOSE * mean
        residuals = np.where(close, excess / np.sqrt(variance), np.sign(excess) * np.sqrt(2 * np.abs(halves)))
        return residuals, np.where(close, 1 / np.sqrt(variance), excess / variance / np.where(close, 1, residuals))


class Poisson(Discrete):
    """Counts whose variance is their mean m."""

    def compare(self, mean: np.ndarray) -> Comparison:
        return Comparison(*self._of_deviances(special.kl_div(self.observed, mean), mean, mean))

    def information(self, mean: np.ndarray, k: float) -> np.ndarray:
        return 1 / mean

    def log_likelihood(self, mean: np.ndarray) -> float:
        return float(np.sum(special.xlogy(self.observed, mean) - mean - special.gammaln(self.observed + 1)))

    def chance_below(self, counts: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        if scale > 1 + _CLOSE:  # the negative binomial whose variance is scale · m
            return np.asarray(special.betainc(mean / (scale - 1), counts, 1 / scale))
        return np.asarray(special.gammaincc(counts, mean))


class NegativeBinomial(Discrete):
    """Counts with the variance m + m²/k. For any means, k takes its most likely value.

    The derivative of the likelihood by k is then zero, so that by the means is the one at fixed k.
    """

    parameter = "dispersion"

    @property
    def largest_k(self) -> float:
        """The k of counts that are not clumped at all."""
        return _POISSON_K * max(float(self.observed.max()), 1.0)

    def best_k(self, mean: np.ndarray) -> float:
        """The k that makes the counts most likely."""
        counts = self.observed

        def score(log_k: float) -> float:
            k = np.exp(log_k)
            gain = special.digamma(counts + k) - special.digamma(k) - np.log1p(mean / k)
            return float(np.sum(gain + (mean - counts) / (mean + k)))

        low, high = np.log([_LEAST_K, self.largest_k])
        if score(high) >= 0:
            return self.largest_k
        return float(np.exp(optimize.brentq(score, low, high, xtol=1e-9))) if score(low) > 0 else _LEAST_K

    def _log_chances(self, mean: np.ndarray, k: float) -> np.ndarray:
        counts = self.observed
        ways = -special.betaln(k, counts + 1) - np.log(k + counts)
        return np.asarray(ways - k * np.log1p(mean / k) + special.xlogy(counts, mean / (mean + k)))

    def compare(self, mean: np.ndarray) -> Comparison:
        counts, k = self.observed, self.best_k(mean)
        halves = special.xlogy(counts, counts / mean) + (counts + k) * np.log1p((mean - counts) / (counts + k))
        surplus = 2 * (Poisson(counts).log_likelihood(counts) - self._log_chances(counts, k).sum())
        return Comparison(*self._of_deviances(halves, mean, mean + mean**2 / k), k, max(surplus, 0.0))

    def information(self, mean: np.ndarray, k: float) -> np.ndarray:
        return 1 / (mean + mean**2 / k)

    def log_likelihood(self, mean: np.ndarray) -> float:
        return float(self._log_chances(mean, self.best_k(mean)).sum())

    def chance_below(self, counts: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        k = self.best_k(mean)
        return np.asarray(special.betaincc(counts, k, mean / (mean + k)))


class Presence(Discrete):
    """1 if any of a Poisson number with the mean m was found, which has the chance 1 − exp(−m); else 0."""

    def fitted(self, mean: np.ndarray) -> np.ndarray:
        return np.asarray(-np.expm1(-mean))

    def _log_chances(self, mean: np.ndarray) -> np.ndarray:
        return np.where(self.observed > 0, np.log(self.fitted(mean)), -mean)

    def compare(self, mean: np.ndarray) -> Comparison:
        found, sizes = self.observed > 0, np.sqrt(-2 * self._log_chances(mean))
        pull = np.where(found, np.exp(-mean) / self.fitted(mean), 1)
        return Comparison(np.where(found, -sizes, sizes), np.divide(pull, sizes, out=0 * pull, where=sizes > 0))

    def information(self, mean: np.ndarray, k: float) -> np.ndarray:
        return np.asarray(np.exp(-mean) / self.fitted(mean))

    def log_likelihood(self, mean: np.ndarray) -> float:
        return float(self._log_chances(mean).sum())

    def chance_below(self, counts: np.ndarray, mean: np.ndarray, scale: float) -> np.ndarray:
        return np.where(counts > 1, 1, np.exp(-mean))


NOISES: dict[str, type[Noise]] = {
    "gaussian": Gaussian,
    "lognormal": Lognormal,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "presence": Presence,
}
