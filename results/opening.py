"""The sentences that open a report: the answer to the command's question, in the case's own names and units.

A sign, a ranking or a difference is stated only if it exceeds its estimated error.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from popfem.analyses.summary import Address, error_at, name_of, value_at
from popfem.cases.base import Case
from popfem.results.digits import about, rounded, typeset
from popfem.results.naming import ALL_SPARSE, given_probes, unit_of, words_for
from popfem.results.question_wording import leading_figure, meaning_of
from popfem.runtime.errors import counted

type Summary = dict[str, Any]

_MOST = 4  # sentences of one kind; the tables have the rest
_ALIKE = 2  # models within so much AIC of each other fit about equally well


def opening(case: Case, summary: Summary) -> list[str]:
    """A few sentences of plain text, for the summary of any command."""
    answers = {"ranking": _ranking, "fit": _fit, "scan": _scan, "threshold": _threshold, "scenarios": _scenarios}
    answers |= {"varied": _sweep, "branches": _branch, "optimum": _optimum, "sensitivity": _sensitivity}
    answers |= {"targets": _journeys, "levels": _study, "treatments": _study, "total": _run}
    answer = next((one for key, one in answers.items() if key in summary), None)
    found = list(answer(case, summary)) if answer else ["This page describes the case, and nothing was solved."]
    if summary.get("interrupted"):
        found.append("The work was stopped before it was done.")
    elif answer and answer is not _study and (not case.output.error or summary.get("total_error", 0) is None):
        found.append("The numerical error of these figures was not estimated.")
    if count := len(summary.get("warnings", ())):
        found.append(f"Read the {'warning' if count == 1 else f'{count} warnings'} before relying on this answer.")
    return found


def _exactly(value: float) -> str:
    return typeset(f"{value:.7g}")


def _amount(case: Case, figure: str, value: float, error: float | None) -> str:
    return f"{about(value, error)} {unit_of(case, figure)}".rstrip()


def _figure(case: Case, summary: Summary, *address: str | int) -> str:
    """Such as "about 72.1 insects"."""
    value, error = value_at(summary, address), error_at(summary, address)
    return ("about " if value or error else "") + _amount(case, name_of(address), value, error)


def _sign(value: float, error: float | None) -> int:
    """0 if the error could change it."""
    return 0 if abs(value) <= (error or 0) else 1 if value > 0 else -1


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _when(case: Case, time: float, error: float = 0.0) -> str:
    """Such as "day 40" or "t = 40", with any date."""
    return case.units.moment(_exactly(float(rounded(time, error)))) + case.agreed_clock.date_at(time)


def _is_sized(case: Case) -> bool:
    """Whether anything sets the total, which is otherwise only a choice of scale."""
    return bool(case.time or getattr(case, "has_equilibrium", True))


def _leading(case: Case, summary: Summary) -> Address:
    return leading_figure(summary) if _is_sized(case) or "shown" in summary else ("growth_rate",)


def _run(case: Case, summary: Summary) -> Iterator[str]:
    yield from _population(case, summary) if _is_sized(case) else ()
    yield from _growth(case, summary) if summary.get("growth_rate") is not None else ()
    if not _is_sized(case):
        yield "Nothing in the case sets the size of the population, so the results show only its make-up."
        return
    if summary.get("arrivals") and not case.species:
        fine = (case.end - case.start) / 200
        times = zip(given_probes(case), summary["arrivals"], range(_MOST), strict=False)
        events = [
            f"has not reached {name} by {_when(case, case.end)}"
            if time is None
            else f"reaches {name} at about {_when(case, time, max(error_at(summary, ('arrivals', index)) or 0, fine))}"
            for name, time, index in times
        ]
        level = f"{_exactly(case.given['output']['threshold'])} {unit_of(case, 'max')}".rstrip()
        yield f"A density of {level} {_listed(events)}."
    own: list[Address] = [
        (table, name) for table in ("removals", "figures", "totals") for name in summary.get(table, ())
    ]
    own += [("barriers", name, "killed") for name, one in summary.get("barriers", {}).items() if one["killed"]]
    span = " over the run" if case.time else " in each period" if case.seasons else ""
    for address in own[:_MOST]:
        amount = _figure(case, summary, *address) + span * (address[0] in ("removals", "barriers"))
        yield f"The {words_for(case, name_of(address))} comes to {amount}."


def _population(case: Case, summary: Summary) -> Iterator[str]:
    each = {f"the number of {name}": own for name, own in summary.get("species", {}).items()}
    each = each or {"the population": summary}
    totals = [f"{name} {'goes' if case.time else 'is'} {_course(case, own)}" for name, own in each.items()]
    totals[_MOST + 1 :] = ["the tables have the other species"] if len(totals) > _MOST + 1 else []
    if case.time:
        yield f"Between {_when(case, case.start)} and {_when(case, case.end)}, {_listed(totals)}."
    else:
        state = "At the start of each period of the settled cycle" if case.seasons else "In the steady state"
        yield f"{state}, {_listed(totals)}."
    if summary.get("stable") is False:
        yield "This state is unstable, so a population would not stay in it."
    if summary.get("other_states"):
        yield "There is another stable state, so the outcome depends on the start."


def _course(case: Case, own: Summary) -> str:
    end = _figure(case, own, "total")
    if not case.time or (change := value_at(own, ("balance", "change"))) is None:
        return f"to {end}" if case.time else end
    # The start is a difference. Its terms share most of their error, so only rounding can spoil it.
    start, rounding = own["total"] - change, 1e-12 * abs(change)
    return f"from about {about(start, rounding)} to {end}" if start > 100 * rounding else f"to {end}"


def _growth(case: Case, summary: Summary) -> Iterator[str]:
    """Nothing where the rate would mislead: if the rates change, or if several species are followed in time."""
    rate, error = summary["growth_rate"], summary.get("growth_rate_error")
    if summary.get("rates_vary") or (case.species and (case.time or not _sign(rate, error))):
        return
    if not _sign(rate, error):
        yield "The growth rate of a sparse population is too near zero to tell whether it grows or declines."
        return
    who = ALL_SPARSE.capitalize() if case.species else "Left to itself, a sparse population"
    span = about(math.log(2) / abs(rate), math.log(2) * (error or 0) / rate**2)
    fate = "grows, and in the long run doubles" if rate > 0 else "declines, and in the long run halves"
    yield f"{who} {fate} about every {span} {case.units.times or 'units of time'}."


def _study(case: Case, summary: Summary) -> Iterator[str]:
    yield "This study solves the case at ever finer resolutions, to show how fast the numerical error falls."
    if "total" in summary:
        yield f"At the finest, the {words_for(case, 'total')} is {_figure(case, summary, 'total')}."


def _fit(case: Case, summary: Summary) -> Iterator[str]:
    if not summary.get("converged", True):
        yield "The search for the best fit did not converge, so there is no estimate."
        return
    for name, found in list(summary["fit"].items())[: 2 * _MOST]:
        low, high = ends = found.get("profile_ci95") or found["ci95"]
        (least, most), precision = found["bounds"], (found["ci95"][1] - found["ci95"][0]) / 50
        if None in ends or not (least < low < high < most) or math.isclose(low, least) or math.isclose(high, most):
            yield f"The samples do not pin {name} down: its 95% interval does not end within its bounds."
            continue
        value, low, high = (typeset(rounded(one, min(precision, abs(one) / 20))) for one in (found["value"], *ends))
        interval = "95% profile interval" if "profile_ci95" in found else "95% interval"
        yield f"The samples put {name} at {value}, with a {interval} from {low} to {high}."
    yield f"This rests on {typeset(counted(summary['samples'], 'sample'))}, and holds only if the model is right."


def _ranking(case: Case, summary: Summary) -> Iterator[str]:
    best, *others = summary["ranking"]
    yield f"Of {len(others) + 1} models, {best['case']} explains the samples best for its number of parameters."
    if alike := [one["case"] for one in others if one["delta_aic"] < _ALIKE]:
        yield f"The samples cannot tell it from {_listed(alike)}."
    yield from _fit(case, summary) if "fit" in summary else ()


def _scan(case: Case, summary: Summary) -> Iterator[str]:
    values, key = [row["value"] for row in summary["scan"]], summary["parameter"]
    yield f"Of the values tried, {key} = {_exactly(summary['best'])} agrees best with the samples."
    if summary["best"] in (min(values), max(values)):
        yield "It is at the end of the range, so a better one may lie beyond."


def _threshold(case: Case, summary: Summary) -> Iterator[str]:
    found = summary["threshold"]
    where = f"{found['key']} is about {about(found['value'], found['error'])}"
    high, low = ("above", "below") if found["rises"] else ("below", "above")
    if (found["figure"], found["target"]) == ("growth_rate", 0) and not case.species:
        yield f"The threshold lies where {where}."
        yield f"Just {high} it a sparse population grows, and just {low} it one does not."
    else:
        target = f"{_exactly(found['target'])} {unit_of(case, found['figure'])}".rstrip()
        verb = "jumps past" if found["jumps"] else "is"
        yield f"The {words_for(case, found['figure'])} {verb} {target} where {where}."
        yield f"It is higher just {high} that value, and lower just {low} it."


def _interval(case: Case, figure: str, statistics: Summary, address: Address) -> str:
    """The ends of the middle 95% of the draws."""
    ends, errors = (value_at(statistics[key], address) for key in ("quantiles", "quantile_errors"))
    return f"between {about(ends[0], errors[0])} and {_amount(case, figure, ends[-1], errors[-1])} in 95% of the draws"


def _scenarios(case: Case, summary: Summary) -> Iterator[str]:
    (_, base), *others = summary["scenarios"].items()
    figure = name_of(address := _leading(case, summary))
    words = words_for(case, figure)
    if value_at(base, address) is not None:
        yield f"In the base case, the {words} is {_figure(case, base, *address)}."
    for name, own in others[: 2 * _MOST]:
        change, error = (value_at(own.get(key), address) for key in ("change", "change_errors"))
        if value_at(own, ("draws", "change", "mean", *address)) is not None:
            interval = _interval(case, figure, own["draws"]["change"], address)
            yield f"The scenario “{name}” changes the {words} by {interval}."
        elif change is not None and (sign := _sign(change, error)):
            verb = "raises" if sign > 0 else "lowers"
            yield f"The scenario “{name}” {verb} the {words} by about {_amount(case, figure, abs(change), error)}."
        elif change is not None:
            yield f"The scenario “{name}” makes no difference to the {words} that exceeds the numerical error."


def _sweep(case: Case, summary: Summary) -> Iterator[str]:
    figure, keys = name_of(address := _leading(case, summary)), summary["varied"]
    words, solved = words_for(case, figure), [row for row in summary["rows"] if not row["failed"]]
    if value_at(summary.get("mean"), address) is not None:
        mean = _amount(case, figure, *(value_at(summary[key], address) for key in ("mean", "mean_error")))
        yield f"Over {typeset(counted(len(solved), 'draw'))} of {_listed(keys)}, the {words} averages about {mean}."
        yield f"It lies {_interval(case, figure, summary, address)}."
    elif rows := [row for row in solved if value_at(row, address) is not None]:
        low, high = (
            f"{_figure(case, row, *address)} with {_listed([f'{key} = {_exactly(row[key])}' for key in keys])}"
            for row in (pick(rows, key=lambda row: value_at(row, address)) for pick in (min, max))
        )
        yield f"Among the values tried, the {words} ranges from {low} to {high}."
    rated = [row for row in solved if row.get("growth_rate") is not None and not row.get("rates_vary")]
    if rated and not case.species:
        signs = [_sign(row["growth_rate"], row.get("growth_rate_error")) for row in rated]
        unsure = f", and in {signs.count(0)} the rate is too near zero to tell" if 0 in signs else ""
        yield typeset(f"A sparse population grows in {signs.count(1)} of {counted(len(signs), 'run')}{unsure}.")
    if len(shares := summary.get("influences", {}).get(figure, {})) > 1:
        first, *others = sorted(shares, key=shares.get, reverse=True)
        errors = summary["influence_errors"][figure]
        if all(shares[first] - errors[first] > shares[other] + errors[other] for other in others):
            yield f"Of those parameters, {first} matters most to the {words}."
    if failures := summary["failures"]:
        yield typeset(f"{counted(failures, 'run')} failed, and {'is' if failures == 1 else 'are'} left out.")


def _branch(case: Case, summary: Summary) -> Iterator[str]:
    key, (start, end), points = summary["parameter"], map(_exactly, summary["range"]), summary["points"]
    met = counted(len(points), "critical point") if points else "no critical point"
    yield f"Following the steady states as {key} goes from {start} to {end} finds {met}."
    for point in points[:_MOST]:
        yield f"At {key} ≈ {about(point['value'], point['error'])}: {typeset(meaning_of(point))}."


def _sensitivity(case: Case, summary: Summary) -> Iterator[str]:
    found, error = summary["sensitivity"], error_at(summary, ("sensitivity", "total"))
    rise, words = f"A small rise of {found['to']} everywhere", words_for(case, found["of"])
    if sign := _sign(found["total"], error):
        slope = _amount(case, found["of"], abs(found["total"]), error)
        yield f"{rise} {'raises' if sign > 0 else 'lowers'} the {words}, by about {slope} for each unit of the rise."
    else:
        yield f"{rise} has no effect on the {words} that exceeds the numerical error."
    if found.get("habitats") and sign:
        name = max(found["habitats"], key=lambda name: sign * found["habitats"][name])
        if 0 < (share := found["habitats"][name] / found["total"]) <= 1 and (error or 0) < 0.05 * abs(found["total"]):
            yield f"The habitat {name} accounts for about {share:.0%} of that."


def _optimum(case: Case, summary: Summary) -> Iterator[str]:
    found, figure = summary["optimum"], summary["optimum"]["figure"]
    what = "plan" if summary.get("plan") else "choice"
    best = _amount(case, figure, found["value"], found.get("value_error"))
    yield f"With the best {what} that was found, the {words_for(case, figure)} is about {best}."
    if chosen := [f"{name} = {about(value, None)}" for name, value in found["parameters"].items()]:
        yield f"It has {_listed(chosen)}."
    for key, other in (("without", "doing nothing"), ("even", "spreading the effort evenly")):
        if found.get(key) is not None:
            gain, error = found["value"] - found[key], (found.get("value_error") or 0) + (found[f"{key}_error"] or 0)
            if sign := _sign(gain, error):
                side = "more" if sign > 0 else "less"
                yield f"That is about {_amount(case, figure, abs(gain), error)} {side} than by {other}."
            else:
                yield f"That cannot be told from the result of {other}."


def _journeys(case: Case, summary: Summary) -> Iterator[str]:
    trips = []
    for name, own in (summary.get("species") or {"": summary}).items():
        who = f"One of {name}" if name else "An individual"
        for target in summary["targets"]:
            starts: dict[str, Address] = {
                f"at {probe}": ("connect", target, "chance", index) for index, probe in enumerate(given_probes(case))
            }
            starts |= {f"anywhere in {one}": ("links", one, target) for one in own.get("links", ()) if one != target}
            trips += [
                f"{who} that sets out {start} reaches {target} alive with a chance of about "
                f"{about(100 * chance, 100 * (error_at(own, address) or 0))}%."
                for start, address in starts.items()
                if (chance := value_at(own, address)) is not None
            ]
    yield from trips[:_MOST] or [f"The maps give the chance of reaching {_listed(summary['targets'])} from each place."]
