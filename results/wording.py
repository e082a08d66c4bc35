"""A summary and a case in words, for the terminal and the report."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from popfem.analyses.summary import error_at, figures_in, name_of, value_at
from popfem.cases.base import Case
from popfem.cases.fields import walk
from popfem.results.digits import rounded, with_bound, with_error
from popfem.results.fit_wording import fit_rows, fit_tables
from popfem.results.naming import ALL_SPARSE
from popfem.results.plan_wording import plan_rows, plan_tables
from popfem.results.question_wording import question_rows, question_tables
from popfem.runtime.errors import counted

_MOST_ROWS = 12
_BRIEF = 1e-3
_ERRORS = {"error_l2": "L2", "error_max": "largest", "error_l2_spacetime": "L2 over age and time"}
_DEMOGRAPHY = {
    "life_expectancy": "Life expectancy",
    "net_reproduction": "Net reproduction",
    "generation_time": "Generation time",
}
_SYMBOLS = {
    "diffusion": "D",
    "drift": "V",
    "growth": "λ",
    "capacity": "K",
    "source": "f",
    "fertility": "β",
    "recruits": "R",
    "preference": "w",
    "taxis": "χ",
}
_NAMED = ("habitat", "zone", "boundary", "barrier", "nearby", "removal", "control", "species", "scenario")
_TABLES = {
    "parameters": "Parameters",
    "define": "Definitions",
    "labels": "Labels",
    "mesh": "Domain",
    "age": "Ages",
    "totals": "Totals",
    "rates": "Rates",
    "habitat": "Habitat",
    "classes": "Classes",
    "zone": "Zone",
    "boundary": "Edge",
    "barrier": "Barrier",
    "jump": "Jump",
    "nearby": "Nearby",
    "removal": "Removal",
    "terms": "Terms",
    "control": "Control",
    "optimise": "Aim",
    "event": "Event",
    "figures": "Figures",
    "point_source": "Point source",
    "line_source": "Line source",
    "release": "Release",
    "initial": "At the start",
    "species": "Species",
    "transfer": "Transfer",
    "time": "Time",
    "seasons": "Seasons",
    "method": "Method",
    "exact": "Exact solution",
    "fit": "Fit",
    "scenario": "Scenario",
}


def summary_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The key figures, each with its label. Those of a solve show only the digits that their errors leave."""
    yield from fit_rows(summary)
    yield from question_rows(summary)
    yield from plan_rows(summary)
    if "equation" in summary:
        yield "Equation", summary["equation"]
    yield from _population_rows(summary)
    yield from _tally_rows(summary)
    yield from _chance_rows(summary)
    yield from _species_rows(summary) if "targets" not in summary else ()
    yield from _growth_rows(summary)
    yield from _other_rows(summary)
    yield from _spread_rows(summary) if "species" not in summary else ()
    for name, edge in summary.get("edges", {}).items():
        yield f"Edge {name}", f"{edge['condition']} ({counted(edge['facets'], 'facet')})"
    if "edge_names" in summary:
        yield "Edge names", ", ".join(summary["edge_names"])
    if summary.get("probes") and "species" not in summary:
        yield "Probes", _probes(summary, summary.get("probe_names", ()))
    if "balance" in summary and "species" not in summary:
        yield from _balance_rows(summary)
    if errors := [f"{summary[key]:.3e} ({name})" for key, name in _ERRORS.items() if key in summary]:
        yield "Error", ", ".join(errors)
    yield from _method_rows(summary)


def shown(summary: dict[str, Any], *address: str | int) -> str:
    """A figure with its error."""
    return with_bound(value_at(summary, address), error_at(summary, address))


def _briefly(summary: dict[str, Any], *address: str | int, size: Callable[[float], float] = float) -> str:
    """A figure to at most four digits, or with its error if that touches them."""
    value, error = size(value_at(summary, address)), error_at(summary, address) or 0.0
    return with_bound(value, error) if error > _BRIEF * abs(value) else rounded(value, _BRIEF * abs(value))


def _chance_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "chance_extinct" in summary:
        yield "Chance extinct", f"{shown(summary, 'chance_extinct')} by the end"
    for name, own in (summary.get("species") or {"": summary}).items():
        if own.get("establishment"):
            yield f"Establishment {name}".strip(), _probes(own, summary.get("probe_names", ()), "establishment")
    if "chances_assume" in summary:
        yield "Chances assume", summary["chances_assume"]


def _probes(summary: dict[str, Any], names: Sequence[str] = (), key: str = "probes") -> str:
    each = (
        " ".join([*names[index : index + 1], shown(summary, key, index)])
        for index in range(len(summary["probes"]))[:_MOST_ROWS]
    )
    return ", ".join(each) + (", …" if len(summary["probes"]) > _MOST_ROWS else "")


def _extremes(summary: dict[str, Any]) -> str:
    is_zero = abs(summary["min"]) <= max(1e-6 * abs(summary["max"]), summary.get("min_error") or 0)
    return f"{'about 0' if is_zero else _briefly(summary, 'min')} to {_briefly(summary, 'max')}"


def _area(summary: dict[str, Any]) -> str:
    return (
        shown(summary, "area")
        if (summary.get("area_error") or 0) > 1e-6 * summary["area"]
        else f"{summary['area']:.6g}"
    )


def _species_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, own in summary.get("species", {}).items():
        yield f"Species {name}", f"total {shown(own, 'total')}, density {_extremes(own)}" if own["total"] else "absent"
        if (rate := own.get("invasion_rate")) is not None:
            fate = "can" if rate > 0 else "cannot"
            yield "", f"invasion rate {with_error(rate, own.get('invasion_rate_error'))}: it {fate} invade the others"
        if own.get("probes") and own["total"]:
            yield "", f"probes {_probes(own, summary.get('probe_names', ()))}"
        rows = [*_spread_rows(own), *(_balance_rows(own) if "balance" in own else ())]
        yield from (("", f"{label.lower()}: {words}") for label, words in rows)
    if "species" in summary and summary.get("stable") is not None and not {"disturbance_rate", "period"} & {*summary}:
        yield "Steady state", "stable" if summary["stable"] else "unstable"


def _population_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "total" in summary:
        words = with_error(summary["total"], error_at(summary, ("total",)))
        if (summary.get("total_error") or 0) >= 1:
            words = f"about {summary['total']:.1g}, of which no digit holds,"
        words += f" at t = {summary['time']:g}" if "time" in summary else ""
        words += f" on an area of {_area(summary)}" if "area" in summary else ""
        together = ", for all species together" if len(summary.get("species", ())) > 1 else ""
        yield "Total", words + together
        yield "Density", _extremes(summary) + together
    elif "area" in summary:
        yield "Area", _area(summary)
    if "initial_total" in summary:
        yield "Total at the start", f"{summary['initial_total']:.7g}"
    for key, label in (("open_class", "In the open class"), ("birth_rate", "Births per time")):
        if key in summary:
            yield label, _briefly(summary, key)
    for name in summary.get("totals", {}):
        yield f"Total {name}", _briefly(summary, "totals", name)
    for noun in ("habitat", "zone"):
        places = summary.get(f"{noun}s", {})
        for name, figures in itertools.islice(places.items(), _MOST_ROWS):
            each = _by_species(summary, f"{noun}s", name, "total")
            number = f"total {_briefly(figures, 'total')}{each}, " if "total" in figures else ""
            yield f"{noun.title()} {name}", f"{number}area {_area(figures)}"
        if len(places) > _MOST_ROWS:
            yield "", f"and {counted(len(places) - _MOST_ROWS, f'more {noun}')}"


def _by_species(summary: dict[str, Any], *address: str) -> str:
    """The part that each species has in a figure of their sum, in brackets after a space."""
    having = [(name, own) for name, own in summary.get("species", {}).items() if value_at(own, address) is not None]
    return f" ({', '.join(f'{name} {_briefly(own, *address)}' for name, own in having)})" if having else ""


def _tally_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    span = "per unit time" if "time" not in summary else "in a period" if "shooting" in summary["route"] else "in all"
    for name in summary.get("removals", {}):
        yield f"Removal {name}", f"{shown(summary, 'removals', name)} {span}"
    for name in summary.get("figures", {}):
        yield f"Figure {name}", shown(summary, "figures", name)
    for name in summary.get("barriers", {}):
        crossings, killed = (_briefly(summary, "barriers", name, key) for key in ("crossings", "killed"))
        yield f"Barrier {name}", f"{crossings} cross and {killed} are killed {span}"


def _growth_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    rate, error = summary.get("growth_rate"), summary.get("growth_rate_error")
    # Rates that change are taken as they are at the start, which tells nothing of the long run.
    frozen = " at the rates of the start" * bool(summary.get("rates_vary"))
    for key, label in _DEMOGRAPHY.items():
        if (value := summary.get(key)) is not None and (value or not frozen):
            yield label, with_error(value, summary.get(f"{key}_error") or 1e-9 * value) + frozen
    if rate is not None and frozen:
        yield "Growth rate", f"{with_error(rate, error)}{frozen}; they change, so this is not the long run"
    elif rate is not None:
        fate = "a sparse population grows" if summary["persists"] else "a sparse population does not grow"
        if len(summary.get("species", ())) > 1:
            sum_does = "grows" if summary["persists"] else "does not grow, though one may grow among the others"
            fate = f"{ALL_SPARSE} {sum_does}"
        when = f", over periods of {summary['period']:g}" if "period" in summary else ""
        yield "Growth rate", f"{with_error(rate, error)}: {fate}{when}"
    if "period" in summary and "stable" in summary:
        yield "Cycle", "stable" if summary["stable"] else "unstable"
    if "disturbance_rate" in summary:
        change = with_error(summary["disturbance_rate"], summary["disturbance_rate_error"])
        swings = f", and swings with a period of {period:.4g}" if (period := summary["cycle_period"]) else ""
        yield "Equilibrium", f"{'stable' if summary['stable'] else 'unstable'}: a disturbance grows at {change}{swings}"


def _other_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for state in summary.get("other_states", ()):
        words = f"total {shown(state, 'total')}{_by_species(state, 'total')}"
        yield "Also stable", f"{words if state['total'] else 'extinction'}, from {state['from']}"


def _spread_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for key, label in (("occupied", "Occupied"), ("reach", "Reach"), ("front_speed", "Front speed")):
        if key in summary:
            yield label, with_error(summary[key], summary.get(f"{key}_error"))
    if times := summary.get("arrivals"):
        each = zip(times[:_MOST_ROWS], summary.get("arrival_errors") or itertools.repeat(None), strict=False)
        words = ("not by the end" if time is None else f"t = {with_error(time, error)}" for time, error in each)
        yield "Arrivals", ", ".join(words) + (", …" if len(times) > _MOST_ROWS else "")


def _balance_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    flows = {path: flow for path, flow in figures_in(summary["balance"]) if path not in (("change",), ("net",))}
    for label, sign in (("Gains", 1), ("Losses", -1)):
        if listed := [
            f"{f'{str(path[0])[:-1]} {path[1]}' if path[1:] else name_of(path).replace('_', ' ')} "
            + _briefly(summary, "balance", *path, size=abs)
            for path, flow in flows.items()
            if sign * flow > 0
        ]:
            yield label, ", ".join(listed)


def _method_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "cells" in summary:
        words = f"{counted(summary['cells'], 'cell')} of degree {summary['degree']}"
        words += f" by {counted(summary['age_cells'], 'age cell')}" if "age_cells" in summary else ""
        words += f", {counted(summary['unknowns'], 'unknown')}"
        yield (
            "Mesh",
            words
            + (f", after {counted(rounds, 'round')} of refining" if (rounds := summary.get("refinements")) else ""),
        )
    if stabilised := summary.get("stabilised_cells"):
        yield "Drift", f"stabilised by SUPG in {counted(stabilised, 'cell')}, where thinner layers are smeared"
    if summary.get("layer", "none") != "none":
        yield "Layers", f"{summary['layer']}, at {', '.join(summary['layer_at']) or 'the given points'}"
    if "route" in summary:
        iterations = f", with {counted(summary['iterations'], 'iteration')}" if summary["iterations"] > 1 else ""
        yield "Solved by", f"{summary['route']}{iterations}"
        yield "Time", f"{summary['seconds']:.1f} s on {counted(summary['ranks'], 'rank')}"


def summary_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """Each table of a summary: its title, and its rows with the headings first."""
    formats = {"cells": ",", "degree": "d", "steps": ",", "unknowns": ",", "seconds": ".2f", "total": ".9g"}
    for name, study in summary.get("treatments", {"Convergence": summary} if "levels" in summary else {}).items():
        keys = [key for key in formats if key in study["levels"][0]]
        rows = [[*keys, "L2 error" if summary["errors_against"] == "exact" else "L2 to next", "order"]]
        for level, error, order in itertools.zip_longest(study["levels"], study["errors"], [None, *study["orders"]]):
            measured = [
                "" if value is None else format(value, form) for value, form in ((error, ".3e"), (order, ".2f"))
            ]
            rows.append([*(format(level[key], formats[key]) for key in keys), *measured])
        yield name, rows
    yield from fit_tables(summary)
    yield from question_tables(summary)
    yield from plan_tables(summary)


def equations(case: Case) -> tuple[str, list[str]]:
    """A sentence on the model, and its equations."""
    given = {
        part
        for key, _ in walk(dict(case.given))
        if key.startswith(("rates", "habitat", "species"))
        for part in key.split(".")
    }
    given &= {*_SYMBOLS, "mortality"}
    span = f"from t = {case.start:g} to {case.end:g}" if case.time else "in its steady state"
    span = "in its settled cycle" if case.seasons and not case.time else span
    words = f"The population, {span}, has these rates: {', '.join(sorted(given)) or 'none'}."
    if case.model != "age":
        words += " Edges that are not listed are closed; on the others, outflow = loss·u − influx, or u is fixed."
    return words, case.equations()


def case_rows(case: Case) -> Iterator[tuple[str, str]]:
    """Each table of the case as it was written, in a line."""
    symbols = {**_SYMBOLS, "mortality": "b" if case.model == "dispersal" else "μ"}

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "(" + line(value, {}) + ")"
        if isinstance(value, list):
            return "[" + ", ".join(map(text, value)) + "]"
        return f"{value:.7g}" if isinstance(value, float) else "a Python function" if callable(value) else str(value)

    def line(table: dict[str, Any], named: dict[str, str]) -> str:
        return "; ".join(
            f"{key} {named.get(key, '')}".rstrip() + f"{':' if key == 'where' else ' ='} {text(value)}"
            for key, value in table.items()
        )

    for name, label in _TABLES.items():
        tables = case.given.get(name)
        if name in _NAMED or isinstance(tables, list):
            for key, table in enumerate(tables, start=1) if isinstance(tables, list) else (tables or {}).items():
                yield f"{label} {key}", line(table, symbols) or ("closed" if name == "boundary" else "as elsewhere")
        elif tables:
            yield label, line(tables, symbols if name == "rates" else {})
