"""Runs a problem, and sets popfem's figures and error estimates beside the truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from popfem.analyses.summary import error_at, figures_in, name_of, value_at
from study.problem import Answer, Problem, Table

SETTINGS = ("default", "coarse")
SLACK = 3  # a true error may be this many times its estimate
SILENT = 0.01  # the largest error that needs no warning


@dataclass(frozen=True)
class Figure:
    """One reported number: its true error, popfem's estimate if it has one, and the reference's own error.

    All three are relative to the true value.
    """

    name: str
    error: float
    estimate: float | None
    doubt: float

    @property
    def ratio(self) -> float:
        """The part of the error that the reference cannot explain, over the estimate; 0 without an estimate."""
        excess = self.error - self.doubt
        if self.estimate is None or excess <= 0:
            return 0
        return excess / self.estimate if self.estimate > 0 else math.inf

    @property
    def measurable(self) -> bool:
        """Whether the error stands clear of both rounding and the reference's own error."""
        return self.error > max(10 * self.doubt, 1e-8)

    def __str__(self) -> str:
        estimate = "none" if self.estimate is None else f"{self.estimate:.1e}"
        return f"{self.name} off {self.error:.1e}, estimate {estimate}"


@dataclass(frozen=True)
class Trial:
    """One run of a problem at its default or its coarse settings. `failure` says why it has no figures."""

    model: str
    name: str
    settings: str
    figures: list[Figure] = field(default_factory=list)
    summary: Table = field(default_factory=dict)
    failure: str | None = None

    @property
    def warnings(self) -> list[str]:
        """The run's warnings."""
        return self.summary.get("warnings", [])

    def faults(self, slack: float = SLACK) -> Iterator[str]:
        """Each way in which the run breaks popfem's promises about errors. A coarse one may refuse, if it says why."""
        if self.failure and not (self.settings == "coarse" and "Use a finer resolution" in self.failure):
            yield f"failed with {self.failure}"
        for figure in self.figures:
            if figure.ratio > slack:
                yield f"{figure}: the estimate is too small"
            if figure.error > SILENT and not self.warnings:
                yield f"{figure}: no warning"


def attempt(model: str, problem: Problem, truth: Answer, settings: str) -> Trial:
    """Run the problem. An error of any kind is recorded, so that the rest of the study goes on."""
    try:
        summary = problem.ask(problem.case, problem.coarse if settings == "coarse" else None)
        return Trial(model, problem.name, settings, list(_figures(summary, truth)), summary)
    except Exception as error:
        return Trial(model, problem.name, settings, failure=f"{type(error).__name__}: {error}")


def _figures(summary: Table, truth: Answer) -> Iterator[Figure]:
    """The figures for which there is a true value."""

    true = {"total": truth.total, "growth_rate": truth.growth_rate, **truth.more}
    true |= {f"probes.{number}": value for number, value in enumerate(truth.probes, start=1)}
    addresses = {name_of(address): address for address, _ in figures_in(summary)}
    for name, value in true.items():
        if value is None:
            continue
        found, estimate = value_at(summary, address := addresses[name]), error_at(summary, address)
        estimate = value_at(summary, (*address[:-1], "error")) if address[-1] == "value" else estimate
        if not math.isfinite(found) or (estimate is not None and math.isnan(estimate)):
            raise ValueError(f"{name} is {found}, with an estimated error of {estimate}")
        if estimate is not None and address[-1] == "total":  # which is relative, so it covers a total of 0 too
            estimate = value_at(summary, (*address[:-1], "total_error")) * max(abs(found), abs(value))
        estimate = estimate and estimate / abs(value)
        yield Figure(name, abs(found / value - 1), estimate, truth.error)
