"""A threshold, a sweep, a branch and scenarios in words, for the terminal and the report."""

import math
from collections.abc import Iterator
from typing import Any

from popfem.analyses.summary import Address, error_at, figures_in, main_figures, name_of, value_at
from popfem.results.digits import rounded, with_error
from popfem.results.naming import ALL_SPARSE
from popfem.runtime.errors import InputError, counted, suggest

KINDS = {"fold": "Fold", "branch": "Branch point", "hopf": "Hopf point"}
_STABILITY = {True: "stable", False: "unstable", "partly": "partly stable", None: "unknown"}
_MOST_ROWS, _MOST_COLUMNS = 40, 4  # of a table for reading
_ANSWERS = {True: "yes", False: "no", None: ""}


def question_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The key figures, each with its label; none if the summary is of another kind."""
    for key, rows in (
        ("points", _branch_rows),
        ("trials", _threshold_rows),
        ("varied", _sweep_rows),
        ("scenarios", _scenario_rows),
    ):
        yield from rows(summary) if key in summary else ()


def question_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """Each table's title, and its rows with the headings first."""
    for key, tables in (
        ("points", _branch_tables),
        ("trials", _threshold_tables),
        ("varied", _sweep_tables),
        ("scenarios", _scenario_tables),
    ):
        yield from tables(summary) if key in summary else ()


def meaning_of(point: dict[str, Any]) -> str:
    """What happens at a special point of a branch."""
    if point["kind"] == "fold":
        return "two steady states meet and vanish"
    if frequency := point["frequency"]:
        period = 2 * math.pi / frequency
        return (
            f"cycles start, with a period of {with_error(period, (point['frequency_error'] or 0) * period / frequency)}"
        )
    if "invaders" in point:
        return f"the threshold at which {' and '.join(point['invaders']) or 'a sparse population'} can grow"
    return "other states, such as a pattern in space, branch off and are not followed"


def _branch_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The range and each special point, with their labels."""
    key, (start, end), error = summary["parameter"], summary["range"], summary["branch_error"]
    count = len(summary["branches"])
    words = f"{key} from {start:g} to {end:g}, on {counted(count, 'branch') if count == 1 else f'{count} branches'}"
    yield (
        "Followed",
        words + (f", to within {max(100 * error, 1e-4):.1g}%" if error is not None and error < 0.09 else ""),
    )
    for point in summary["points"]:
        total = with_error(point["total"], (point["total_error"] or 0) * abs(point["total"]))
        yield (
            KINDS[point["kind"]],
            f"{key} = {with_error(point['value'], point['error'])}, total {total}: {meaning_of(point)}",
        )
    if not summary["points"]:
        yield "Points", "no fold, branch point or Hopf point was met"


def _branch_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """The table of the branches, with its title and its headings first."""
    rows = [["branch", summary["parameter"], "total", "stability", "ends where"]]
    for number, one in enumerate(summary["branches"], start=1):
        spans = [f"{one[f'{key}from']:.4g} to {one[f'{key}to']:.4g}" for key in ("", "total_")]
        rows.append([str(number), *spans, _STABILITY[one["stable"]], one["end"]])
    yield "Branches", rows


def _threshold_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The threshold, and what lies on either side of it."""
    found = summary["threshold"]
    yield "Threshold", f"{found['key']} = {with_error(found['value'], found['error'])}"
    if (found["figure"], found["target"]) == ("growth_rate", 0):
        who = ALL_SPARSE if found.get("of_species") else "a sparse population"
        sides = [f"{who} does not grow", f"{who} grows"]
    else:
        sides = [f"{found['figure']} is {side} than {found['target']:.7g}" for side in ("less", "more")]
    yield from zip(("Below it", "Above it"), sides if found["rises"] else sides[::-1], strict=True)
    yield (
        "Time",
        f"{summary['seconds']:.1f} s for {counted(summary['solves'], 'run')} on {counted(summary['ranks'], 'rank')}",
    )


def _threshold_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """The values that were tried, in rising order."""
    found = summary["threshold"]
    rows = [
        [f"{one['value']:.7g}", "none" if one["figure"] is None else with_error(one["figure"], one["error"])]
        for one in sorted(summary["trials"], key=lambda one: one["value"])
    ]
    yield "Values tried", [[found["key"], found["figure"]], *rows]


def _runs_of(summary: dict[str, Any]) -> list[dict[str, Any]]:
    if "rows" in summary:
        return list(summary["rows"])
    return [{key: own[key] for key in own if key not in ("change", "draws")} for own in summary["scenarios"].values()]


def shown_figures(summary: dict[str, Any]) -> list[Address]:
    """Those that were chosen, or else the main figures that any run has. A name that none has is an InputError."""
    if not (chosen := summary.get("shown")):
        found = dict.fromkeys(address for run in _runs_of(summary) for address in main_figures(run))
        changes = [own["change"] for own in summary.get("scenarios", {}).values()][1:]
        return [one for one in found if not changes or any(value_at(own, one) is not None for own in changes)]
    known = {name_of(address): address for run in _runs_of(summary) for address, _ in figures_in(run)}
    for name in (name for name in chosen if name not in known):
        raise InputError(f"--show: no run has a figure '{name}'. {suggest(name, known)} Finished runs are kept.")
    return [known[name] for name in chosen]


def _signed(words: str) -> str:
    return words if words.startswith(("-", "−")) or words == "0" else f"+{words}"


def _change(own: dict[str, Any], address: Address) -> str:
    change = value_at(own["change"], address)
    return "" if change is None else _signed(with_error(change, value_at(own["change_errors"], address)))


def _change_over_draws(own: dict[str, Any], address: Address) -> list[str]:
    """Its mean, and the interval that holds 95% of the draws."""
    mean, error, quantiles, errors = (
        value_at(own["draws"]["change"][key], address) for key in ("mean", "mean_error", "quantiles", "quantile_errors")
    )
    if mean is None:
        return ["", ""]
    return [_signed(with_error(mean, error)), " to ".join(_signed(rounded(quantiles[i], errors[i])) for i in (0, -1))]


def leading_figure(summary: dict[str, Any]) -> Address:
    """The first chosen figure, or else the total."""
    figures = shown_figures(summary)
    return figures[0] if figures and ("shown" in summary or ("total",) not in figures) else ("total",)


def _scenario_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """What each scenario does to the leading figure."""
    address = leading_figure(summary)
    for name, own in list(summary["scenarios"].items())[1:]:
        words = (
            "{}, 95% interval {}".format(*_change_over_draws(own, address)) if "draws" in own else _change(own, address)
        )
        if value_at(own["change"], address) is not None:
            yield name, f"changes {name_of(address)} by {words}"
    if "draws" in summary:
        failed = f"; {summary['failures']:,} failed, and are left out" if summary["failures"] else ""
        yield "Draws", f"{summary['draws']:,} with seed {summary['seed']}, each for all the scenarios{failed}"
    kept = f"; {counted(summary['resumed'], 'run')} kept from before" if summary["resumed"] else ""
    yield "Time", f"{summary['seconds']:.1f} s on {counted(summary['ranks'], 'rank')}{kept}"


def _scenario_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """Each figure under each scenario, with its change from the base."""
    drawn = ["mean change", "95% of draws", "highest in", "lowest in"] * ("draws" in summary)
    rows = [["figure", "scenario", "value", "change", *drawn]]
    for address in shown_figures(summary)[: None if "shown" in summary else _MOST_COLUMNS + 2]:
        for index, (name, own) in enumerate(summary["scenarios"].items()):
            value = "none" if (found := value_at(own, address)) is None else with_error(found, error_at(own, address))
            row = ["" if index else name_of(address), name, value, _change(own, address) if index else ""]
            if drawn:
                chances = (value_at(own["draws"][key], address) for key in ("chance_highest", "chance_lowest"))
                row += _change_over_draws(own, address) if index else ["", ""]
                row += ["" if chance is None else f"{chance:.0%}" for chance in chances]
            rows.append(row)
    yield "Scenarios", rows


def _sweep_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """What was run, and the chance of persisting."""
    words = f"{summary['runs']:,}, {'drawing' if 'draws' in summary else 'over'} {', '.join(summary['varied'])}"
    words += f" with seed {summary['seed']}" if "draws" in summary else ""
    words += f"; {summary['failures']:,} failed" if summary["failures"] else ""
    yield "Runs", words + (f"; {summary['resumed']:,} were kept from before" if summary["resumed"] else "")
    if "chance_persists" in summary:
        chance, error = 100 * summary["chance_persists"], 100 * summary["chance_persists_error"]
        yield "Chance of persisting", f"{with_error(chance, error)} %, by the growth rate of a sparse population"
    if len(summary.get("influence", ())) > 1:
        name, share = max(summary["influence"].items(), key=lambda one: one[1])
        words = with_error(100 * share, 100 * summary["influence_error"][name])
        yield "Matters most", f"{name}, with {words} % of the variance of {summary['influence_on']}"
    solved = [row for row in summary["rows"] if not row["failed"]]
    if 0 < (checked := sum(row["checked"] for row in solved)) < len(solved):
        yield "Errors", f"measured in {counted(checked, 'run')}, and inferred from those in the others"
    yield "Time", f"{summary['seconds']:.1f} s on {counted(summary['ranks'], 'rank')}"


def _sweep_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """A grid's rows; or the statistics of the draws, and the influence of each parameter."""
    figures = shown_figures(summary)
    if "draws" not in summary:
        yield _grid_table(summary, figures[: None if "shown" in summary else _MOST_COLUMNS])
        return
    levels = summary["quantile_levels"]
    rows = [["figure", "mean", "deviation", *(f"{100 * levels[index]:g}%" for index in (0, 2, -1))]]
    for address in (one for one in figures if value_at(summary["mean"], one) is not None):
        mean, error, deviation, quantiles, errors = (
            value_at(summary[key], address)
            for key in ("mean", "mean_error", "standard_deviation", "quantiles", "quantile_errors")
        )
        spread = [with_error(quantiles[index], errors[index]) for index in (0, 2, -1)]
        rows.append([name_of(address), with_error(mean, error), rounded(deviation, error), *spread])
    yield "Over the draws", rows
    if len(summary.get("influence", ())) > 1:
        names = list(summary["influences"])[:_MOST_COLUMNS]
        rows = [
            [key, *(_percent(summary["influences"][one][key], summary["influence_errors"][one][key]) for one in names)]
            for key in summary["influence"]
        ]
        yield "Share of the variance that each explains by itself, in %", [["parameter", *names], *rows]


def _percent(share: float, error: float) -> str:
    return f"{100 * share:.0f} ± {max(100 * error, 1):.0f}"


def _grid_table(summary: dict[str, Any], figures: list[Address]) -> tuple[str, list[list[str]]]:
    keys, rows = summary["varied"], summary["rows"]
    flags = [flag for flag in ("persists", "stable") if any(row.get(flag) is not None for row in rows)]

    def cell(row: dict[str, Any], address: Address) -> str:
        value = value_at(row, address)
        return "failed" if row["failed"] else "" if value is None else with_error(value, error_at(row, address))

    every = -(-len(rows) // _MOST_ROWS)
    lines = [
        [*(f"{row[key]:.7g}" for key in keys), *(cell(row, one) for one in figures)]
        + [_ANSWERS[row.get(flag)] for flag in flags]
        for row in rows[::every]
    ]
    title = "Each run" if every == 1 else f"One run in {every}; sweep.csv has them all"
    return title, [[*keys, *map(name_of, figures), *flags], *lines]
