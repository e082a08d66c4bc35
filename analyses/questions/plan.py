"""The values at which a sweep runs a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True)
class Plan:
    """``values`` has a row for each run and a column for each key. ``places`` is the same by rank, from 0 to 1."""

    keys: list[str]
    values: np.ndarray
    places: np.ndarray
    seed: int | None = None  # None for a grid
    correlated: bool = False
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, run: int) -> dict[str, float]:
        return dict(zip(self.keys, self.values[run].tolist(), strict=True))

    def of(self, keys: list[str]) -> "Plan":
        """The same runs with only some of the keys."""
        columns = [self.keys.index(key) for key in keys]
        return replace(self, keys=keys, values=self.values[:, columns], places=self.places[:, columns])


def in_words(values: Mapping[str, float]) -> str:
    """Such as "r = 0.1, D = 2"."""
    return ", ".join(f"{key} = {value:.7g}" for key, value in values.items())
