"""A case's figures, places and axes, in its own names and units."""

from typing import Any

from popfem.cases.base import Case
from popfem.cases.labels import with_unit

_PLAIN = {
    "min": "least density",
    "max": "greatest density",
    "growth_rate": "growth rate of a sparse population",
    "occupied": "occupied range",
    "chance_extinct": "chance of extinction",
}
#: What a growth rate is of, if there are several species.
ALL_SPARSE = "with every species sparse at once, their sum"
AT_PROBES = {"probes": "density", "arrivals": "time of arrival", "establishment": "chance of establishment"}


def given_probes(case: Case) -> dict[str, list[float]]:
    """Each probe's name, or else such as "probe 2", and its coordinates as they were given."""
    given = case.given.get("output", {}).get("probes", [])
    named: Any = given if isinstance(given, dict) else {f"probe {n}": one for n, one in enumerate(given, start=1)}
    return {name: place if isinstance(place, list) else [place] for name, place in named.items()}


def density_unit(case: Case, dimension: int | None = None) -> str:
    """Such as "foxes per km²"; nothing if the case has no labels for it."""
    if case.model == "age":
        return case.units.by_age if case.units.individuals or case.units.time else ""
    return case.units.density(dimension or _dimension(case))


def _dimension(case: Case) -> int:
    """That of the habitat; 0 if only a Gmsh file could tell."""
    known = (mesh := getattr(case, "mesh", None)) and mesh.dimension
    return known or len(next(iter(given_probes(case).values()), []))


def unit_of(case: Case, figure: str) -> str:
    """The unit of a figure with this dotted name; nothing if it has none, or if the labels do not tell."""
    units, parts = case.units, figure.split(".")
    rate = units.per_time if units.time else ""
    pace = "" if case.time or case.seasons else units.per_time if units.individuals else rate
    match parts[2:] if parts[0] == "species" else parts:
        case ["total" | "open_class"] | ["habitats" | "zones", _, "total"]:
            return units.individuals
        case ["area" | "occupied"] | ["habitats" | "zones", _, "area"]:
            return units.area(_dimension(case))
        case ["min" | "max"] | ["probes", _]:
            return density_unit(case)
        case ["growth_rate" | "invasion_rate"]:
            return rate
        case ["life_expectancy" | "generation_time"]:
            return units.times
        case ["reach"]:
            return units.length
        case ["front_speed"] if units.length:
            return f"{units.length} {units.per_time}"
        case ["removals", name] if "weight" in case.given.get("removal", {}).get(name, {"weight"}):
            return pace
        case ["balance" | "barriers" | "removals", *_]:
            return f"{units.individuals} {pace}".strip()
    return ""


def words_for(case: Case, figure: str) -> str:
    """What a dotted name stands for, such as "density of rabid at market" for species.rabid.probes.1."""
    parts, probes = figure.split("."), list(given_probes(case))
    whose, parts = (f" of {parts[1]}", parts[2:]) if parts[0] == "species" and parts[2:] else ("", parts)
    if case.species and not whose and parts[0] in ("total", "habitats", "zones", "probes", "min", "max"):
        whose = " of all species"
    match parts:
        case ["growth_rate"] if case.species:
            return "growth rate with every species sparse"
        case [key]:
            return _PLAIN.get(key, key.replace("_", " ")) + whose
        case [key, number] if key in AT_PROBES and number.isdecimal() and int(number) <= len(probes):
            return f"{AT_PROBES[key]}{whose} at {probes[int(number) - 1]}"
        case ["habitats" | "zones", name, key]:
            return f"{key}{whose} in {name}"
        case ["barriers", name, key]:
            return f"number{whose} {'killed at' if key == 'killed' else 'that cross'} {name}"
        case ["removals" | "figures" | "totals" as table, name]:
            return f"{table[:-1]} “{name}”{whose}"
    return figure


def label_for(case: Case | None, figure: str) -> str:
    """The same with its unit, for an axis or a heading. Without a case it is the dotted name."""
    return with_unit(words_for(case, figure), unit_of(case, figure)) if case else figure
