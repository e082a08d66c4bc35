"""The best plans and parameters from several starts, with the ordinary runs that show what they gain."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from popfem.analyses.accuracy.search import first_resolution, solve_accurately
from popfem.analyses.accuracy.work import BUDGETS
from popfem.analyses.figures import MINOR, Figure
from popfem.analyses.interfaces.model import Model
from popfem.analyses.interfaces.planning import Objective, Planner
from popfem.analyses.planning.ascent import Ascent, Trial
from popfem.analyses.planning.space import Space
from popfem.analyses.questions.journal import Journal
from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Solution
from popfem.analyses.summary import address_of, error_at, value_at
from popfem.runtime.errors import InputError, SolverError, counted
from popfem.runtime.interruption import Interrupted, stop_if_asked, stoppable
from popfem.runtime.parallel import from_root, on_root, together
from popfem.runtime.progress import as_part_of, previewed_by, quietly, report

#: The work that all the searches for one budget may take, in times that of one run's refining; and their evaluations.
_WORK, _FEWEST, _MOST = 2.0, 15, 300
_SHARPER = 0.05  # of the tolerance: that of the runs among which parameters are chosen
_APART = 0.1  # of what either does: plans that differ by less are one
_MISLED = 5  # times the tolerance: a search whose own figure is so far off is carried on at the answer's resolution
_NO_FIGURE: Mapping[str, Any] = {"value": None, "error": None}


@dataclass(frozen=True)
class Aim:
    """The ``figure`` to raise, or with the ``sign`` −1 to lower, and the ``bounds`` of the parameters to choose."""

    figure: str
    sign: int
    bounds: Mapping[str, Sequence[float]]

    @property
    def key(self) -> str:
        """Where the case names the figure."""
        return f"optimise.{'maximise' if self.sign > 0 else 'minimise'}"


@dataclass(frozen=True)
class _End:
    shares: np.ndarray
    value: float  # to be raised
    has_converged: bool
    worth: Mapping[str, float]
    has_moved: bool = True  # an even start may be a saddle


def find_optimum[S: Solution](
    model: Model[S], aim: Aim, budgets: tuple[str, Sequence[float]] | None, journal: Journal | None
) -> S:
    """The answer under the best plan, with ``optimum`` in its summary. Collective.

    ``budgets`` are further ones for a control. A ``journal`` keeps each search's best plan, and gives those of before.
    """
    began = time.perf_counter()
    with previewed_by(lambda _: None):
        answer = _Search(model, aim, journal).answer(budgets)
    answer.summary["seconds"] = time.perf_counter() - began
    return answer


class _Search[S: Solution]:
    def __init__(self, model: Model[S], aim: Aim, journal: Journal | None) -> None:
        self._model, self._aim, self._journal = model, aim, journal
        self._planner: Planner[S] | None = model.planner()
        self._space = Space(self._planner.choices if self._planner else {}, aim.bounds)
        self._kept = (
            from_root(lambda: {run: (found, arrays) for run, found, arrays in journal.read()}) if journal else {}
        )
        self._ends: list[_End] = []
        self._searches = self._evaluations = 0
        self._warnings: list[str] = []
        self._first = 0.0  # the figure at the start

    def _at(self, shares: np.ndarray, space: Space | None = None) -> Model[S]:
        plans, parameters = (space or self._space).split(shares)
        if self._planner:
            return self._planner.model(plans, parameters)
        return together(lambda: self._model.with_values(parameters))

    def _figure_of(self, model: Model[S], purpose: str, share: float = 1.0) -> Mapping[str, Any]:
        """An ordinary run's ``value`` and ``error``; None if it fails."""

        def allowed(one: Figure) -> float:
            return share * model.tolerance * one.size if one.name == self._aim.figure else np.inf

        with suppress(SolverError), as_part_of(purpose):
            summary = solve_accurately(model, allowed=allowed).summary
            address = address_of(self._aim.figure, summary, self._aim.key)
            return {"value": value_at(summary, address), "error": error_at(summary, address)}
        return _NO_FIGURE

    def answer(self, budgets: tuple[str, Sequence[float]] | None) -> S:
        space, aim, planner = self._space, self._aim, self._planner
        for name, choice in space.choices.items():
            for budget in (choice.budget, *(budgets[1] if budgets and budgets[0] == name else ())):
                if budget is not None and budget < choice.least - 1e-9 * abs(choice.least):
                    raise InputError(
                        f"control.{name}.budget: {budget:g} cannot be met, as the low end of the range costs "
                        f"{choice.least:.6g}. Raise the budget, or lower that end."
                    )
        start, interrupted = space.even(self._model.parameters), False
        try:
            with stoppable():
                self._among_plans(space, start) if planner else self._among_parameters(start)
        except Interrupted:
            if not self._ends:
                raise KeyboardInterrupt from None
            interrupted = True
        best, *others = sorted(self._ends, key=lambda one: -one.value)
        answer = self._checked(best)
        if planner and not interrupted and self._is_misled(best, answer):
            self._among_plans(space, best.shares, answer.resolution)
            polished = self._checked(self._ends[-1])
            if aim.sign * self._value(polished) > aim.sign * self._value(answer):
                others = [
                    _End(one.shares, one.value - best.value + self._ends[-1].value, one.has_converged, {})
                    for one in others
                ]
                best, answer = self._ends[-1], polished
        found = self._described(best, others, answer)
        if interrupted:
            answer.summary["interrupted"] = True
            self._warnings.append("The search was interrupted, and this is its best plan so far. Run again to go on.")
        else:
            found |= self._comparisons(best, found["value"])
            found |= {"budgets": self._curve(best, answer, *budgets)} if budgets else {}
        answer.summary["optimum"] = found | {"evaluations": self._evaluations}
        answer.summary["warnings"] += self._warnings
        return answer

    def _checked(self, end: _End) -> S:
        with as_part_of("Running the best plan"):
            return solve_accurately(self._at(end.shares))

    def _value(self, solution: S) -> float:
        return float(value_at(solution.summary, address_of(self._aim.figure, solution.summary, self._aim.key)))

    def _is_misled(self, end: _End, answer: S) -> bool:
        value = self._value(answer)
        return abs(value - self._aim.sign * end.value) > _MISLED * self._tolerance(value)

    def _tolerance(self, value: float) -> float:
        return self._model.tolerance * max(abs(value), MINOR * abs(self._first), 1e-250)

    def _among_plans(self, space: Space, start: np.ndarray, resolution: Resolution | None = None) -> None:
        """Add the ends of searches from several starts; or, at a given resolution, from this one alone."""
        assert self._planner
        model = self._at(start, space)
        with as_part_of("Preparing the search"):
            first = model.solve(resolution or first_resolution(model, model.error_sources()))
        address = address_of(self._aim.figure, first.summary, self._aim.key)
        each = first.work + 3e-7 * len(start)
        most = int(np.clip(_WORK * BUDGETS[model.is_strict] / each, _FEWEST, 5 * _MOST))
        with self._planner.objective(first, address, list(space.bounds)) as objective:
            here = self._trial(space, objective, start)
            self._first = self._first or here.value
            starts: Iterator[np.ndarray] = iter([start]) if resolution else self._starts(space, here)
            began = self._evaluations
            for shares in starts:
                if (left := most - (self._evaluations - began)) < _FEWEST // 2:
                    break
                with suppress(SolverError):
                    self._search(space, objective, shares, min(max(left // 2, _FEWEST), left, _MOST))

    @staticmethod
    def _starts(space: Space, even: Trial) -> Iterator[np.ndarray]:
        """The top of the sensitivity map, and the even plan as it is and as it leans."""
        yield space.best(even.slopes, even.shares)
        yield from space.tilted(even.shares)
        yield even.shares

    def _trial(self, space: Space, objective: Objective, shares: np.ndarray) -> Trial:
        stop_if_asked()
        self._evaluations += 1
        with quietly():
            value, by_plot, by_parameter = objective(*space.split(shares))
        if not np.isfinite(slopes := space.joined(by_plot, by_parameter)).all():
            raise SolverError(
                f"{self._aim.figure} has no finite derivative under a plan, as where a formula takes the root of a "
                "control at 0. Raise the low end of its range a little."
            )
        report(f"Search {self._searches}, plan {self._evaluations}: {self._aim.figure} = {value:.6g}")
        return Trial(shares, self._aim.sign * value, self._aim.sign * slopes)

    def _search(self, space: Space, objective: Objective, start: np.ndarray, most: int) -> None:
        number = self._searches = self._searches + 1
        found, arrays = self._kept.get(number, ({"done": False, "evaluations": 0}, {"shares": start}))
        ascent = Ascent(
            space, lambda shares: self._trial(space, objective, shares), self._trial(space, objective, arrays["shares"])
        )

        def keep(done: bool = False) -> None:
            state = {"done": done, "converged": ascent.has_converged, "evaluations": ascent.evaluations}
            if journal := self._journal:
                on_root(lambda: journal.write(number, state, {"shares": ascent.best.shares}))

        ascent.evaluations, ascent.has_converged = found["evaluations"], found.get("converged", False)
        self._evaluations += found["evaluations"]
        try:
            if not found["done"]:
                ascent.run(self._tolerance, most, keep)
                ascent.unpin(self._tolerance, most)
                keep(done=True)
        except Interrupted:
            keep()
            raise
        finally:
            best = ascent.best
            worth = {name: self._aim.sign * one.best(best.slopes)[1] for name, one in space.budgets.items()}
            self._ends.append(_End(best.shares, best.value, ascent.has_converged, worth, ascent.evaluations > 0))

    def _among_parameters(self, start: np.ndarray) -> None:
        """By COBYQA on ordinary runs, from the case's own values and from the best of a Latin hypercube."""
        known = {tuple(found["shares"]): found["value"] for found, _ in self._kept.values()}

        def lowered(shares: np.ndarray) -> float:
            stop_if_asked()
            if (key := tuple(shares.clip(0, 1).tolist())) not in known:
                with quietly():
                    value = self._figure_of(self._at(np.array(key)), "", _SHARPER)["value"]
                known[key] = np.inf if value is None else -self._aim.sign * value
                if journal := self._journal:
                    on_root(lambda: journal.write(len(known), {"shares": key, "value": known[key]}, {}))
                report(f"Run {len(known)}: {self._aim.figure} = {value}")
            self._evaluations = len(known)
            return float(known[key])

        try:
            spread = stats.qmc.LatinHypercube(len(start), scramble=False, rng=0).random(4 + 3 * len(start))
            for origin in (start, min(spread, key=lowered)):
                options = {"initial_tr_radius": 0.1, "final_tr_radius": 1e-4, "maxfev": 60 * len(start)}
                end = optimize.minimize(lowered, origin, method="COBYQA", bounds=[(0, 1)] * len(start), options=options)
                self._ends.append(_End(end.x.clip(0, 1), -lowered(end.x), bool(end.success), {}))
        finally:
            if known and (best := min(known, key=known.__getitem__)):
                self._ends += [_End(np.array(best), -known[best], False, {})] * (not self._ends)
                self._first = max(map(abs, filter(np.isfinite, known.values())), default=0)

    def _described(self, best: _End, others: list[_End], answer: S) -> dict[str, Any]:
        space, aim, summary = self._space, self._aim, answer.summary
        (plans, parameters), value = space.split(best.shares), self._value(answer)
        if self._planner:
            self._planner.describe(answer, plans)
            for name, own in summary["plan"].items():
                own |= {"budget": space.choices[name].budget, "worth": best.worth.get(name, 0.0)}
        distinct = [best]
        for one in (one for one in others if one.has_converged and one.has_moved and np.isfinite(one.value)):
            sizes = (space.weights @ np.maximum(one.shares, known.shares) for known in distinct)
            gaps = (space.weights @ np.abs(one.shares - known.shares) for known in distinct)
            distinct += [one] * all(gap > _APART * size for gap, size in zip(gaps, sizes, strict=True))
        rivals = [value + aim.sign * (one.value - best.value) for one in distinct[1:]]
        if worse := [one for one in rivals if abs(one - value) > self._tolerance(value)]:
            self._warnings.append(
                f"The searches ended differently. Others reached {', '.join(f'{one:.4g}' for one in worse)}, and this "
                "is the best of them. It is a local optimum: a still better one may exist."
            )
        if not (
            best.has_converged
            or any(one.has_converged and best.value - one.value < self._tolerance(value) for one in others)
        ):
            self._warnings.append(
                f"The search stopped after {counted(self._evaluations, 'solve')} while it still gained a little. Set "
                f"method.tolerance = {self._model.tolerance:g} to allow more, or give each control a patch."
            )
        error = error_at(summary, address_of(aim.figure, summary, aim.key))
        found = {"figure": aim.figure, "aim": aim.key.partition(".")[2], "value": value, "value_error": error}
        return found | {"parameters": parameters, "starts": 1 + len(others), "others": rivals}

    def _comparisons(self, best: _End, value: float) -> dict[str, Any]:
        """The figure with nothing done, and with what each plan costs spread evenly."""
        space, found = self._space, dict[str, Any]()
        runs = {"without": self._model}
        if planner := self._planner:
            plans, parameters = space.split(best.shares)
            spent = {name: np.average(one, weights=space.choices[name].costs + 1e-300) for name, one in plans.items()}
            spent |= {name: one.amount / one.costs.sum() for name, one in space.budgets.items()}
            runs["without"] = planner.model({name: 0 * one for name, one in plans.items()}, {})
            runs["even"] = planner.model({name: 0 * one + spent[name] for name, one in plans.items()}, parameters)
        for key, model in runs.items():
            figure = _NO_FIGURE
            with suppress(InputError):  # as where nobody breeds, and so there is no growth rate
                figure = self._figure_of(model, f"Running the plan '{key}'")
            found |= {key: figure["value"], f"{key}_error": figure["error"]}
        if found["without"] == value == found.get("even", value) == 0:
            self._warnings.append(
                f"{self._aim.figure} is 0 under every plan that was tried, so there was no slope to follow. If the "
                "population dies out, maximise growth_rate first."
            )
        return found

    def _curve(self, best: _End, answer: S, name: str, budgets: Sequence[float]) -> list[dict[str, Any]]:
        """The best figure for each of some budgets of a control."""
        rows = []
        for budget in sorted(set(budgets)):
            space, self._ends = self._space.with_budget(name, budget), []
            with as_part_of(f"A budget of {budget:g}"):
                if budget != self._space.choices[name].budget:
                    self._among_plans(space, space.even(space.split(best.shares)[1]))
                end = max(self._ends, key=lambda one: one.value, default=best)
                figure = self._figure_of(self._at(end.shares, space), "Running its plan")
            rows.append({"control": name, "budget": budget, **figure, "worth": end.worth.get(name, 0.0)})
        answer.tables["budgets"] = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        return rows
