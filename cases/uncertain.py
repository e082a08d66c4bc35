"""The ``[uncertain]`` table: how each uncertain parameter is distributed."""

from typing import Any, Self

from pydantic import model_validator

from popfem.cases.fields import Mistake, Number, Span, Table, about


class Distribution(Table):
    """The values that a parameter may have, for `popfem sweep --draws`. Give one of these keys."""

    uniform: Span | None = about("`[low, high]`: every value between them is equally likely.", None)
    normal: tuple[Number, ...] | None = about("`[mean, standard deviation]`.", None)
    lognormal: tuple[Number, ...] | None = about(
        "`[median, standard deviation of the natural logarithm]`, for a value that must be positive.", None
    )
    triangular: tuple[Number, ...] | None = about("`[low, likeliest, high]`.", None)

    def frozen(self) -> Any:
        """The distribution, as SciPy has it."""
        from scipy import stats

        if self.uniform:
            return stats.uniform(self.uniform[0], self.uniform[1] - self.uniform[0])
        if self.normal:
            return stats.norm(*self.normal)
        if self.lognormal:
            return stats.lognorm(self.lognormal[1], scale=self.lognormal[0])
        assert self.triangular
        low, likeliest, high = self.triangular
        return stats.triang((likeliest - low) / (high - low), low, high - low)

    @model_validator(mode="after")
    def _is_one_distribution(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError("needs exactly one of uniform, normal, lognormal and triangular.")
        if (given := self.normal) is not None and not (len(given) == 2 and given[1] > 0):
            raise Mistake("normal", f"must be [mean, standard deviation], the second positive, not {list(given)}.")
        if (given := self.lognormal) is not None and not (len(given) == 2 and min(given) > 0):
            raise Mistake(
                "lognormal", f"must be [median, standard deviation of the logarithm], both positive, not {list(given)}."
            )
        if (given := self.triangular) is not None and not (
            len(given) == 3 and given[0] <= given[1] <= given[2] and given[0] < given[2]
        ):
            raise Mistake("triangular", f"must be [low, likeliest, high] in rising order, not {list(given)}.")
        return self
