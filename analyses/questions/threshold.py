"""The value of one number of a model at which a figure meets a target."""

import math
import time
from typing import Any

import numpy as np

from popfem.analyses.accuracy.search import solve_accurately
from popfem.analyses.figures import Figure
from popfem.analyses.interfaces.model import Model
from popfem.analyses.questions.crossing import Crossing, Trial, find_crossing, size_of
from popfem.analyses.questions.plan import in_words
from popfem.analyses.summary import Address, address_of, error_at, findings_of, kind_of, value_at
from popfem.runtime.errors import InputError, PopfemError, SolverError
from popfem.runtime.parallel import together
from popfem.runtime.progress import as_part_of
from popfem.runtime.thresholds import NOTABLE

_MOST_RETREATS = 7  # bisections away from an end that cannot be solved
_ROUGH = 0.02  # of its distance from the target: the error that a figure may have far from the threshold


def find_threshold(model: Model, key: str, ends: tuple[float, float], figure: str, target: float) -> dict[str, Any]:
    """The summary of a search between two values of a key. Collective."""
    began = time.perf_counter()
    if not (np.isfinite([*ends, target]).all() and ends[0] != ends[1]):
        raise InputError("A threshold needs two different, finite ends, and a finite target.")
    model.check_keys([key])
    model, doubts = model.for_growth_rate(key) if figure == "growth_rate" else (model, [])
    together(lambda: [model.with_values({key: end}) for end in ends])  # a mistake at either end shows at once
    search = _Search(model, key, figure, target)
    low, high = search.ends(*sorted(ends))
    if (low.excess > 0) == (high.excess > 0):
        raise SolverError(" ".join([search.unbracketed(low, high), *doubts]))
    summary = search.summary(find_crossing(search.trial, low, high, model.tolerance))
    return summary | {"warnings": [*doubts, *summary["warnings"]], "seconds": time.perf_counter() - began}


class _Search:
    """Solves the model at the values that are asked for, and keeps what it finds."""

    def __init__(self, model: Model, key: str, figure: str, target: float) -> None:
        self._model, self._key, self._figure, self._target = model, key, figure, target
        self._found: dict[float, dict[str, Any]] = {}
        # The rates and the minor figures are refined for alone. For any other, the whole answer is.
        self._is_aimed_at = figure.endswith(("growth_rate", "invasion_rate"))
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
        """The figure at a value.

        One that is aimed at is refined until its error is below ``enough``, or far below its excess.
        """

        def allowed(figure: Figure) -> float:
            if figure.name != self._figure:  # beside a threshold, no mesh gives a steady total to a share of its size
                return math.inf
            return max(enough or self._model.tolerance * figure.size, _ROUGH * abs(figure.value - self._target))

        where = in_words({self._key: value})
        try:
            model = together(lambda: self._model.with_values({self._key: value}))
            with as_part_of(f"Solve {len(self._found) + 1}, at {where}"):
                solution = solve_accurately(model, allowed=allowed if self._is_aimed_at else None)
        except PopfemError as error:
            raise type(error)(f"At {where}: {error}") from None
        self._is_aimed_at |= any(one.name == self._figure and one.scale for one in solution.figures)
        self._found[value] = found = findings_of(solution.summary)
        address = self._address = self._address or address_of(self._figure, found, "--target")
        if (number := value_at(found, address)) is None:
            if address == ("growth_rate",) and found.get("net_reproduction") == 0:
                return Trial(value, -math.inf, 0.0)  # nobody is born
            raise SolverError(
                " ".join([f"At {where} there is no {self._figure}.", *found["warnings"], "Narrow the range."])
            )
        return Trial(value, number - self._target, error_at(found, address) or 0.0)

    def unbracketed(self, low: Trial, high: Trial) -> str:
        """The message for ends that lie on one side of the target."""
        at = [f"{one.excess + self._target:.6g} at {in_words({self._key: one.value})}" for one in (low, high)]
        if any(one.error > abs(one.excess) / 2 for one in (low, high)):
            remedy = "Its error there is as large as that miss. Use a finer resolution, or leave it to popfem."
        elif low.excess == high.excess:
            remedy = f"It does not seem to depend on {self._key}. Vary something else, or choose another --target."
        else:
            side = "lower" if abs(low.excess) < abs(high.excess) else "higher"
            remedy = f"Try {side} values, or see its course with `popfem sweep`."
        return f"The range does not bracket {self._figure} = {self._target:g}: it is {at[0]}, and {at[1]}. {remedy}"

    def summary(self, crossing: Crossing) -> dict[str, Any]:
        """What the search has found."""
        assert self._address
        model, address = self._model, self._address
        trials = [
            {"value": value, "figure": value_at(found, address), "error": error_at(found, address)}
            for value, found in self._found.items()
        ]
        below, above = (self._found[one.value] for one in (crossing.below, crossing.above))
        is_measured = all(one.get("total_error") is not None for one in (below, above))
        # What is said on one side only is about that side, and not about the threshold.
        shared = {kind_of(warning) for warning in above["warnings"]}
        warnings = [warning for warning in below["warnings"] if kind_of(warning) in shared]
        return model.header() | {
            "threshold": {
                "key": self._key,
                "value": crossing.value,
                "error": crossing.error if is_measured else None,
                "figure": self._figure,
                "target": self._target,
                "rises": crossing.above.excess > 0,
                "jumps": crossing.jumps,
                **({"of_species": list(below["species"])} if len(below.get("species", ())) > 1 else {}),
            },
            "solves": len(trials),
            "trials": trials,
            "warnings": [*self._doubts(crossing, is_measured), *warnings],
        }

    def _doubts(self, crossing: Crossing, is_measured: bool) -> list[str]:
        model, found = self._model, []
        if crossing.jumps:
            before, after = (one.excess + self._target for one in (crossing.below, crossing.above))
            found.append(
                f"{self._figure} never equals {self._target:g}: here it jumps from {before:.4g} to {after:.4g}. "
                "If this is a tipping point, `popfem branch` locates it."
            )
        scale = size_of(crossing.value, min(self._found), max(self._found))
        if not is_measured and model.estimates_error:
            found.append("The threshold's error is unknown, because a solve at another resolution failed.")
        elif crossing.error > NOTABLE * scale:
            found.append(
                f"The threshold may be off by about {crossing.error:.2g}. Use a finer resolution, or set a smaller "
                "method.tolerance, and popfem refines for you."
            )
        return found
