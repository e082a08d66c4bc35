"""What the search for a settled cycle needs of a model."""

from abc import ABC, abstractmethod


class PeriodMap[X](ABC):
    """Takes a state of the type X through one period of the seasons. Every method is collective."""

    #: Whether sources or edges add or remove individuals in an empty domain.
    is_fed: bool
    is_linear: bool
    #: Whether it is known to have just one stable cycle.
    is_unique: bool

    @abstractmethod
    def uncrowded(self) -> X:
        """What stands for the cycle of a population that nothing feeds or crowds: nobody, or its shape."""

    @abstractmethod
    def fixed_point(self) -> X:
        """The state that the case's start leads to, at the beginning of a period. Raises SolverError without one."""

    @abstractmethod
    def is_empty(self, state: X) -> bool:
        """Whether nobody is there."""

    @abstractmethod
    def multiplier(self, state: X) -> tuple[float, float]:
        """The size of the largest Floquet multiplier of a cycle, and its relative error."""

    def doubts(self, state: X) -> list[str]:
        """Warnings of its own about a stable cycle."""
        return []
