"""The number that a branch is followed along, as a function of q from 0 to 1."""

from dataclasses import dataclass

_WIDE = 20  # a range whose ends are further apart than this ratio is followed by its logarithm


@dataclass(frozen=True)
class ContinuationParameter:
    """The number at ``key``, from ``start`` to ``end``. ``name`` is the parameter that stands for it, if one does."""

    key: str
    start: float
    end: float
    name: str | None

    @property
    def is_logarithmic(self) -> bool:
        """Whether q is proportional to its logarithm, and not to itself."""
        return self.start * self.end > 0 and not 1 / _WIDE < self.end / self.start < _WIDE

    def value(self, q: float) -> float:
        """The number itself."""
        if self.is_logarithmic and q != 1:
            return float(self.start * (self.end / self.start) ** q)
        return float((1 - q) * self.start + q * self.end)

    def shown(self, q: float) -> float:
        """The same, with zero for what only rounding keeps from it."""
        return value if abs(value := self.value(q)) > 1e-8 * self.size(0.0) else 0.0

    def size(self, value: float) -> float:
        """What an error in a value is relative to. A value may be zero, and is then judged by the range."""
        return max(abs(value), 0.0 if self.is_logarithmic else abs(self.end - self.start) / 100)
