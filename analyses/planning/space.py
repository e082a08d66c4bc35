"""All that is to be chosen, as one array of shares from 0 to 1: the plots of each control, and then the parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from popfem.analyses.interfaces.planning import Choice, Plans


@dataclass(frozen=True)
class Budget:
    """The shares in a ``part`` of the array, times their ``costs``, may add up to the ``amount``."""

    part: slice
    costs: np.ndarray
    amount: float

    def excess(self, shares: np.ndarray) -> float:
        """The share of the amount by which they overspend."""
        return float(self.costs @ shares[self.part] / self.amount - 1)

    def best(self, slopes: np.ndarray) -> tuple[np.ndarray, float]:
        """The shares of its part that gain most at these slopes; and the gain from one more unit of the amount."""
        returns = slopes[self.part] / np.maximum(self.costs, 1e-300)
        order = np.argsort(-returns)[: np.count_nonzero(returns > 0)]
        left, shares = self.amount - np.cumsum(self.costs[order]), np.zeros(len(returns))
        shares[order] = np.clip(1 + left / np.maximum(self.costs[order], 1e-300), 0, 1)
        return shares, float(returns[order[left < 0][0]]) if (left < 0).any() else 0.0


@dataclass(frozen=True)
class Space:
    """``bounds`` are those of the parameters."""

    choices: Mapping[str, Choice]
    bounds: Mapping[str, Sequence[float]]

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where each control's plots are."""
        ends = np.cumsum([0, *(len(one.areas) for one in self.choices.values())])
        return {name: slice(ends[index], ends[index + 1]) for index, name in enumerate(self.choices)}

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of the L2 product, in which each control counts as much as a parameter."""
        each = (one.areas / one.areas.sum() for one in self.choices.values())
        return np.concatenate([*each, np.ones(len(self.bounds))])

    @cached_property
    def is_plot(self) -> np.ndarray:
        """Flags on the shares that are not those of parameters."""
        return np.arange(len(self.weights)) < len(self.weights) - len(self.bounds)

    @cached_property
    def budgets(self) -> dict[str, Budget]:
        """Those that can bind."""
        spare = {name: one.budget - one.least for name, one in self.choices.items() if one.budget is not None}
        each = ((name, self.choices[name].costs, amount) for name, amount in spare.items())
        return {
            name: Budget(self.parts[name], costs, max(amount, 1e-12 * costs.sum()))
            for name, costs, amount in each
            if amount < costs.sum()
        }

    def with_budget(self, name: str, budget: float) -> "Space":
        """The same with another budget for one control."""
        return replace(self, choices={**self.choices, name: replace(self.choices[name], budget=budget)})

    def split(self, shares: np.ndarray) -> tuple[Plans, dict[str, float]]:
        """The plans, and the values of the parameters."""
        each = zip(self.bounds.items(), shares[len(shares) - len(self.bounds) :].tolist(), strict=True)
        parameters = {name: low + (high - low) * share for (name, (low, high)), share in each}
        return {name: shares[part] for name, part in self.parts.items()}, parameters

    def joined(self, by_plot: Plans, by_parameter: Mapping[str, float]) -> np.ndarray:
        """The derivatives by all the shares."""
        slopes = [(high - low) * by_parameter[name] for name, (low, high) in self.bounds.items()]
        return np.concatenate([*(by_plot[name] for name in self.parts), slopes])

    def even(self, parameters: Mapping[str, float]) -> np.ndarray:
        """Each budget spread evenly, or else half of each range; with the parameters as near as allowed to these."""
        given = [(parameters[name] - low) / (high - low) for name, (low, high) in self.bounds.items()]
        shares = np.r_[np.full(len(self.weights) - len(given), 0.5), np.clip(given, 0, 1)]
        for one in self.budgets.values():
            shares[one.part] = one.amount / one.costs.sum()
        return shares

    def tilted(self, shares: np.ndarray) -> Iterator[np.ndarray]:
        """The same plans leaning toward each side in turn, as an even one may be a saddle."""
        for axis in range(next(iter(self.choices.values())).places.shape[1]):
            for sign in (0.9, -0.9):
                leaning = [sign * one.places[:, axis] for one in self.choices.values()]
                yield self.nearest(shares * (1 + np.concatenate([*leaning, np.zeros(len(self.bounds))])))

    def best(self, slopes: np.ndarray, keeping: np.ndarray | None = None) -> np.ndarray:
        """The shares within the budgets that would be best if the slopes held; or with the parameters of others."""
        shares = 1.0 * (slopes > 0) if keeping is None else np.where(self.is_plot, slopes > 0, keeping)
        for one in self.budgets.values():
            shares[one.part] = one.best(slopes)[0]
        return shares

    def nearest(self, shares: np.ndarray) -> np.ndarray:
        """The nearest shares in L2 that keep to the ranges and the budgets."""
        found = shares.clip(0, 1)
        for one in (one for one in self.budgets.values() if one.excess(found) > 0):
            prices = one.costs / self.weights[one.part]

            def excess(cut: float, one: Budget = one, prices: np.ndarray = prices) -> float:
                found[one.part] = (shares[one.part] - cut * prices).clip(0, 1)
                return one.excess(found)

            most = 1.001 * (shares[one.part] / np.where(prices > 0, prices, np.inf)).max()
            excess(optimize.brentq(excess, 0, most, xtol=1e-13 * most) + 2e-13 * most)
        return found
