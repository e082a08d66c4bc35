"""Sensitivities, best plans and journeys in words, for the terminal and the report."""

from collections.abc import Iterator
from typing import Any

from popfem.analyses.summary import Address, error_at, value_at
from popfem.results.digits import with_error
from popfem.runtime.errors import counted

_MOST = 12  # entries of a row or a table


def _shown(summary: dict[str, Any], *address: str | int) -> str:
    value = value_at(summary, address)
    return "none" if value is None else with_error(value, error_at(summary, address) or 1e-7 * abs(value))


def _listed(summary: dict[str, Any], *address: str) -> str:
    """The entries of a table, or the values at the probes."""
    entries, names = value_at(summary, address), summary.get("probe_names", ())
    keys = entries if isinstance(entries, dict) else range(len(entries))
    words = [
        " ".join([*(names[key : key + 1] if isinstance(key, int) else [key]), _shown(summary, *address, key)])
        for key in keys
    ]
    return ", ".join([*words[:_MOST], *["…"] * (len(words) > _MOST)])


def _travellers(summary: dict[str, Any]) -> list[tuple[str, tuple[str, ...]]]:
    """For journeys: each species as a suffix of a label, with the address of its figures."""
    each: list[tuple[str, tuple[str, ...]]] = [
        (f" of {name}", ("species", name)) for name in summary.get("species", ())
    ]
    return (each or [("", ())]) if "targets" in summary else []


def plan_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The key figures, each with its label; none if the summary is of another kind."""
    if found := summary.get("sensitivity"):
        total = _shown(summary, "sensitivity", "total")
        yield "Sensitivity", f"{found['of']} changes by {total} for each unit that {found['to']} rises everywhere"
        per = "per area" if "area" in summary else "per unit age"
        labels = {"probes": f"{per}, at the probes", "habitats": "within", "zones": "within", "parameters": "to"}
        yield from (
            ("", f"{words} {_listed(summary, 'sensitivity', key)}") for key, words in labels.items() if found.get(key)
        )
    if found := summary.get("optimum"):
        yield from _optimum_rows(summary, found)
    for whose, above in _travellers(summary):
        for name, own in (value_at(summary, (*above, "connect")) or {}).items():
            for key in ("chance", "time") if own["chance"] else ():
                yield f"{key.title()}{whose} to {name}", _listed(summary, *above, "connect", name, key)


def _optimum_rows(summary: dict[str, Any], found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    best = "Greatest" if found["aim"] == "maximise" else "Least"
    yield best, f"{found['figure']} = {_shown(summary, 'optimum', 'value')}"
    for key, label in (("without", "Doing nothing"), ("even", "Spread evenly")):
        if found.get(key) is not None:
            change = with_error(found["value"] - found[key], (found["value_error"] or 0) + (found[f"{key}_error"] or 0))
            yield label, f"{_shown(summary, 'optimum', key)}, which the best changes by {change}"
    for name, value in found["parameters"].items():
        yield f"Best {name}", f"{value:.4g}"
    for name, plan in summary.get("plan", {}).items():
        words = f"costs {plan['cost']:.4g}"
        if plan["budget"] is not None:
            words += f" of {plan['budget']:g}; one more unit would change the figure by about {plan['worth']:.2g}"
        yield f"Plan {name}", words
    alike = f", and {counted(len(found['others']), 'other end')}" if found["others"] else ""
    yield "Search", f"{counted(found['evaluations'], 'solve')} from {counted(found['starts'], 'start')}{alike}"


def plan_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """Each table's title, and its rows with the headings first."""
    if patches := summary.get("patches"):
        digits = {"area": ".4g", "loss": ".3g", "habitat": ""}
        rows = [[format(value, digits.get(key, ".7g")) for key, value in one.items()] for one in patches]
        yield "Patches, by what losing each would cost (to first order)", [list(patches[0]), *rows]
    if budgets := summary.get("optimum", {}).get("budgets"):
        rows = [
            [
                f"{one['budget']:g}",
                "none" if one["value"] is None else with_error(one["value"], one["error"]),
                f"{one['worth']:.2g}",
            ]
            for one in budgets
        ]
        yield "Budgets", [["budget", summary["optimum"]["figure"], "worth of one more"], *rows]
    tables: list[tuple[str, Address]] = [
        (f"Chance{whose} of arriving", (*above, "links")) for whose, above in _travellers(summary)
    ]
    for title, address in [*tables, ("Resistance", ("resistances",))]:
        if origins := value_at(summary, address):
            targets = summary["targets"][: _MOST // 2]
            rows = [
                [one, *(_shown(summary, *address, one, to) if to != one else "" for to in targets)] for one in origins
            ]
            yield title, [["from", *(f"to {name}" for name in targets)], *rows[:_MOST]]
