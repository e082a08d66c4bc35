"""The value of one number of a case at which a figure meets a target."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from popfem.cases.base import NOTABLE, TOLERANCE, Case
from popfem.cases.loading import load
from popfem.problems.accuracy.search import solve_accurately
from popfem.problems.questions.crossing import Crossing, Trial, find_crossing, size_of
from popfem.problems.questions.figures import Address, error_at, figures_in, findings_of, kind_of, name_of, value_at
from popfem.problems.questions.keys import check_keys, in_words, with_values
from popfem.problems.solution import FORMAT, Solution
from popfem.runtime.errors import InputError, PopfemError, SolverError, suggest
from popfem.runtime.parallel import together, world
from popfem.runtime.progress import as_part_of

_BRIEF = 1e-3  # of a run or a life
_MOST_RETREATS = 7  # bisections away from an end that cannot be solved
_ROUGH = 0.02  # of its distance from the target: the error that a figure may have far from the threshold


def find_threshold(case: Case, key: str, ends: tuple[float, float], figure: str, target: float) -> dict[str, Any]:
    """The summary of a search between two values of a key. Collective."""
    began = time.perf_counter()
    if not (np.isfinite([*ends, target]).all() and ends[0] != ends[1]):
        raise InputError("A threshold needs two different, finite ends, and a finite target.")
    check_keys(case, [key])
    doubts, clocks = [], {"t", *getattr(case, "clocks", ())}
    if figure == "growth_rate":
        if not case.seasons and any(clocks & one.names for _, one in case.formulas()):
            doubts.append(
                "Something in this case changes with time, but the growth rate is that of the rates at the start. "
                "If they repeat, set seasons.period."
            )
        case = together(lambda: _for_growth_rate(case, key))
    together(lambda: [with_values(case, {key: end}) for end in ends])  # a mistake at either end shows at once
    search = _Search(case, key, figure, target)
    low, high = search.ends(*sorted(ends))
    if (low.excess > 0) == (high.excess > 0):
        raise SolverError(" ".join([search.unbracketed(low, high), *doubts]))
    summary = search.summary(find_crossing(search.trial, low, high, dict(case)["method"].tolerance or TOLERANCE))
    return summary | {"warnings": [*doubts, *summary["warnings"]], "seconds": time.perf_counter() - began}


def _for_growth_rate(case: Any, key: str) -> Case:
    """The case changed so as to give the same growth rate, and little else.

    A long run costs many times more than the rate, and so does an equilibrium of ages beside the threshold. A short
    run takes their place.
    """
    wanted = {} if case.model == "age" else {"output.growth_rate": True}
    period, brief = case.seasons and case.seasons.period, dict[str, Any]()
    if case.time:
        span = min(period, case.end - case.start) if period else _BRIEF * (case.end - case.start)
        brief = {"time.end": case.start + span, "time.save": None} | ({} if period else {"time.step": None})
    elif case.model != "dispersal" and (period or case.has_equilibrium):
        brief = {"time.end": period or _BRIEF * case.age.max, "initial": {"u": 0}}
    if not key.startswith(("seasons.", "initial.", "time.")):
        with suppress(InputError):  # such as a release after the new end
            return load(case, wanted | brief)
    return load(case, wanted)


class _Search:
    """Solves the case at the values that are asked for, and keeps what it finds."""

    def __init__(self, case: Case, key: str, figure: str, target: float) -> None:
        self._case, self._key, self._figure, self._target = case, key, figure, target
        self._found: dict[float, dict[str, Any]] = {}
        self._address: Address | None = ("growth_rate",) if figure == "growth_rate" else None

    def ends(self, low: float, high: float) -> tuple[Trial, Trial]:
        """The trials at the ends. If one cannot be solved, as under too heavy a harvest, it moves towards the other."""
        solved, failures = [], []
        for end in (low, high):
            try:
                solved.append(self.trial(end, 0.0))
            except SolverError as error:
                failures.append((end, error))
        if not failures:
            return solved[0], solved[1]
        failed, failure = failures[0]
        for _ in range(_MOST_RETREATS if solved else 0):
            try:
                solved.append(self.trial(middle := (solved[-1].value + failed) / 2, 0.0))
            except SolverError:
                failed = middle
                continue
            if (solved[-1].excess > 0) != (solved[0].excess > 0):
                first, second = sorted(solved[-2:], key=lambda one: one.value)
                return first, second
        if len(solved) < 2:
            raise failure
        near, far = (
            f"{one.excess + self._target:.6g} at {self._key} = {one.value:.6g}" for one in (solved[0], solved[-1])
        )
        raise SolverError(
            f"The range does not bracket {self._figure} = {self._target:g}: it is {near}, and {far}, and just beyond "
            f"that the solves fail. If that is a tipping point, `popfem branch` locates it. {failure}"
        )

    def trial(self, value: float, enough: float) -> Trial:
        """The figure at a value. A rate is refined until its error is below ``enough``, or far below its excess."""

        def allowed(solution: Solution) -> np.ndarray:
            # Beside a threshold, no mesh gives a rate or a steady total to a share of its own size.
            errors, figures = np.full(len(solution.figures()), np.inf), solution.figures()
            names = ["growth_rate", *(f"species.{name}.invasion_rate" for name in solution.species)]
            for name, (_, at) in zip(names, solution.by_species(np.arange(len(errors))), strict=True):
                if name == self._figure:
                    usual = solution.tolerance * solution.sizes()[at[-1]]
                    errors[at[-1]] = max(enough or usual, _ROUGH * abs(figures[at[-1]] - self._target))
            return errors

        where = in_words({self._key: value})
        try:
            case = together(lambda: with_values(self._case, {self._key: value}))
            with as_part_of(f"Solve {len(self._found) + 1}, at {where}"):
                is_rate = self._figure.endswith(("growth_rate", "invasion_rate"))
                summary = solve_accurately(case, allowed=allowed if is_rate else None).summary
        except PopfemError as error:
            raise type(error)(f"At {where}: {error}") from None
        self._found[value] = found = findings_of(summary)
        address = self._address = self._address or self._address_in(found)
        if (number := value_at(found, address)) is None:
            if address == ("growth_rate",) and found.get("net_reproduction") == 0:
                return Trial(value, -math.inf, 0.0)  # nobody is born
            raise SolverError(
                " ".join([f"At {where} there is no {self._figure}.", *found["warnings"], "Narrow the range."])
            )
        return Trial(value, number - self._target, error_at(found, address) or 0.0)

    def _address_in(self, found: Mapping[str, Any]) -> Address:
        known = {name_of(address): address for address, _ in figures_in(found)}
        if self._figure not in known:
            raise InputError(f"--target: this case has no figure '{self._figure}'. {suggest(self._figure, known)}")
        return known[self._figure]

    def unbracketed(self, low: Trial, high: Trial) -> str:
        """The message for ends that lie on one side of the target."""
        at = [f"{one.excess + self._target:.6g} at {in_words({self._key: one.value})}" for one in (low, high)]
        if low.excess == high.excess:
            remedy = f"It does not seem to depend on {self._key}. Vary something else, or choose another --target."
        else:
            side = "lower" if abs(low.excess) < abs(high.excess) else "higher"
            remedy = f"Try {side} values, or see its course with `popfem sweep`."
        return f"The range does not bracket {self._figure} = {self._target:g}: it is {at[0]}, and {at[1]}. {remedy}"

    def summary(self, crossing: Crossing) -> dict[str, Any]:
        """What the search has found."""
        assert self._address
        case, address = self._case, self._address
        trials = [
            {"value": value, "figure": value_at(found, address), "error": error_at(found, address)}
            for value, found in self._found.items()
        ]
        below, above = (self._found[one.value] for one in (crossing.below, crossing.above))
        is_measured = all(one.get("total_error") is not None for one in (below, above))
        # What is said on one side only is about that side, and not about the threshold.
        shared = {kind_of(warning) for warning in above["warnings"]}
        warnings = [warning for warning in below["warnings"] if kind_of(warning) in shared]
        return {
            "format": FORMAT,
            "model": case.model,
            "title": case.title or case.name,
            "ranks": world().size,
            "threshold": {
                "key": self._key,
                "value": crossing.value,
                "error": crossing.error if is_measured else None,
                "figure": self._figure,
                "target": self._target,
                "rises": crossing.above.excess > 0,
                "jumps": crossing.jumps,
            },
            "solves": len(trials),
            "trials": trials,
            "warnings": [*self._doubts(crossing, is_measured), *warnings],
        }

    def _doubts(self, crossing: Crossing, is_measured: bool) -> list[str]:
        case, found = self._case, []
        if crossing.jumps:
            before, after = (one.excess + self._target for one in (crossing.below, crossing.above))
            found.append(
                f"{self._figure} never equals {self._target:g}: here it jumps from {before:.4g} to {after:.4g}. "
                "If this is a tipping point, `popfem branch` locates it."
            )
        scale = size_of(crossing.value, min(self._found), max(self._found))
        if not is_measured and dict(case)["output"].error:
            found.append("The threshold's error is unknown, because a solve at another resolution failed.")
        elif crossing.error > NOTABLE * scale:
            found.append(
                f"The threshold may be off by about {crossing.error:.2g}. Use a finer resolution, or set a smaller "
                "method.tolerance, and popfem refines for you."
            )
        return found
