"""A summary's rows and tables as a page shows them: with units, named probes and one style of number."""

from collections.abc import Iterator
from typing import Any

from popfem.analyses.summary import name_of, value_at
from popfem.cases.base import Case
from popfem.cases.labels import with_unit
from popfem.results.digits import typeset
from popfem.results.naming import AT_PROBES, given_probes, label_for, unit_of
from popfem.results.question_wording import shown_figures
from popfem.results.wording import shown, summary_rows, summary_tables

type Rows = list[list[str]]

_OF_SOLVER = ("Mesh", "Drift", "Layers", "Solved by", "Search", "Errors", "Time")
#: For the label of a row, a figure that has its unit.
_FIGURES = {
    **dict.fromkeys(("Total", "Total at the start", "In the open class"), "total"),
    **dict.fromkeys(("Gains", "Losses"), "balance"),
    "Density": "max",
    **{
        label: label.lower().replace(" ", "_")
        for label in ("Area", "Growth rate", "Life expectancy", "Generation time", "Occupied", "Reach", "Front speed")
    },
}


def rows_of(summary: dict[str, Any], case: Case | None) -> tuple[Rows, Rows]:
    """The findings, and how they were computed. With a case they have units, and leave the probes to a table."""
    parts: tuple[Rows, Rows] = [], []
    for label, words in summary_rows(_without_probes(summary) if case else summary):
        unit = unit_of(case, _FIGURES.get(label, "")) if case else ""
        parts[label in _OF_SOLVER].append([with_unit(label, unit), typeset(words)])
    return parts


def _without_probes(summary: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in summary.items() if key not in AT_PROBES}
    if "species" in summary:
        kept["species"] = {name: _without_probes(own) for name, own in summary["species"].items()}
    return kept


def tables_of(summary: dict[str, Any], case: Case | None) -> Iterator[tuple[str, Rows]]:
    """Each table's title, and its rows with the headings first. With a case, figures are named in words."""
    figures = list(map(name_of, shown_figures(summary))) if {"varied", "scenarios"} & summary.keys() else []
    figures += [summary["threshold"]["figure"]] if "threshold" in summary else []
    labels = {figure: label_for(case, figure) for figure in figures}
    if case and (rows := _probe_rows(summary, case))[1:]:
        yield "Probes", rows
    for title, (headings, *rows) in summary_tables(summary):
        is_name = [heading in ("", "scenario", "case", "habitat", "from", "parameter") for heading in headings]
        body = [
            [cell if name else labels.get(cell) or typeset(cell) for cell, name in zip(row, is_name, strict=True)]
            for row in rows
        ]
        yield title, [[labels.get(heading, heading) for heading in headings], *body]


def _probe_rows(summary: dict[str, Any], case: Case) -> Rows:
    """Each probe's number on the maps, its name and its place, and what was found there for each species."""
    each = summary.get("species") or {"": summary}
    columns = {
        with_unit(f"{words} of {name}" if name else words, unit_of(case, f"{key}.1")): (own, key)
        for name, own in each.items()
        for key, words in AT_PROBES.items()
        if own.get(key)
    }
    rows = [["probe", case.units.age_axis if case.model == "age" else "place", *columns]]
    for index, (name, place) in enumerate(given_probes(case).items()):
        found = [
            f"not by {case.end:.7g}" if value_at(own, (key, index)) is None else shown(own, key, index)
            for own, key in columns.values()
        ]
        cells = [", ".join(f"{one:.10g}" for one in place), *found]
        rows.append([f"{index + 1}.\xa0{name}" if case.probe_names else str(index + 1), *map(typeset, cells)])
    return rows


def units_note(case: Case) -> str:
    """A sentence for the rows whose labels have no room for a unit; nothing if the case has no labels."""
    kinds = {"unweighted totals" if "totals" in case.given else "totals": "total", "densities": "max", "areas": "area"}
    units = {kind: unit_of(case, figure) for kind, figure in kinds.items()} | {"times": case.units.times}
    named = [f"{kind} in {unit}" for kind, unit in units.items() if unit]
    return f"The tables give {', '.join(named)}." if named else ""
