"""A summary: how it begins, and the address and the error of each of its figures."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, cast

from popfem.runtime.errors import InputError, suggest
from popfem.runtime.parallel import world

FORMAT = 1
#: The keys and list indices that lead to a figure.
type Address = tuple[str | int, ...]

# Their keys are the user's, or programs go through them all.
_TWINNED = {
    *("probes", "arrivals", "totals", "balance", "removals", "figures", "establishment"),
    *("sensitivity", "connect", "links", "resistances"),
}
_OF_METHOD = {
    *("format", "model", "title", "ranks", "seconds", "stages", "route", "iterations", "refinements", "steps"),
    *("unknowns", "cells", "degree", "age_cells", "halvings", "layer", "layer_at", "stabilised_cells"),
    *("linear_solver", "linear_iterations", "factorisations"),
}


def begin_summary(model: str, title: str) -> dict[str, Any]:
    """The keys that every summary starts with."""
    return {"format": FORMAT, "model": model, "title": title, "ranks": world().size}


def findings_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A summary without what only tells how it was solved."""
    return {key: value for key, value in summary.items() if key not in _OF_METHOD}


def figures_in(summary: Any, above: Address = ()) -> Iterator[tuple[Address, float]]:
    """Every number that is not itself an estimate of an error."""
    if isinstance(summary, Mapping):
        for key, inner in summary.items():
            if not key.endswith(("_error", "_errors")) and key != "other_states":
                yield from figures_in(inner, (*above, key))
    elif isinstance(summary, list):
        for index, inner in enumerate(summary):
            yield from figures_in(inner, (*above, index))
    elif isinstance(summary, int | float) and not isinstance(summary, bool):
        yield above, float(summary)


def name_of(address: Address) -> str:
    """The dotted key, in which the entries of lists count from 1."""
    return ".".join(str(part + 1) if isinstance(part, int) else part for part in address)


def address_of(name: str, summary: Mapping[str, Any], key: str) -> Address:
    """That of the figure with a dotted name. Raises an InputError about ``key`` if the summary has none."""
    known = {name_of(address): address for address, _ in figures_in(findings_of(summary))}
    if name not in known:
        raise InputError(f"{key}: this case has no figure '{name}'. {suggest(name, known)}")
    return known[name]


def value_at(summary: Any, address: Address) -> Any:
    """What a summary holds at an address; None if it has nothing there."""
    try:
        for part in address:
            summary = summary[part]
    except (LookupError, TypeError):
        return None
    return summary


def _within_species(address: Address) -> tuple[Address, Address]:
    depth = 2 if address[0] == "species" else 0
    return address[:depth], address[depth:]


def error_address(address: Address) -> Address:
    """Where a summary keeps a figure's error: beside it, or at the same place in a twin of its list or table."""
    above, (first, *rest) = _within_species(address)
    if first in _TWINNED and rest:
        return (*above, f"{str(first).removesuffix('s')}_errors", *rest)
    return (*address[:-1], f"{address[-1]}_error")


def is_relative(address: Address) -> bool:
    """Whether a figure's error is kept as a share of it. All others are absolute."""
    return error_address(address)[-1] == "total_error"


def set_error(summary: dict[str, Any], address: Address, error: float | None) -> None:
    """Write a figure's error. An entry of a list that is None has none, and a key that is None gets none."""
    *above, last = error_address(address)
    is_there, place = value_at(summary, address) is not None, cast(Any, summary)
    if is_there or isinstance(last, int):
        blank = [None] * len(value_at(summary, address[:-1])) if isinstance(last, int) else {}
        for depth, key in enumerate(above, start=1):
            place = place.setdefault(key, blank if depth == len(above) else {})
        place[last] = error if is_there else None


def error_at(summary: Mapping[str, Any], address: Address) -> float | None:
    """A figure's absolute error; None if it is unknown."""
    value, error = value_at(summary, address), value_at(summary, error_address(address))
    if value is None or error is None:
        return None
    return float(error * abs(value) if is_relative(address) else error)


def main_figures(found: Mapping[str, Any]) -> list[Address]:
    """The figures of a run that tables and pictures show, the most telling first."""
    addresses: list[Address] = [("total",), ("growth_rate",)] if "time" in found else [("growth_rate",), ("total",)]
    addresses += [(table, name) for table in ("removals", "figures") for name in found.get(table, ())]
    addresses += [("barriers", name, "killed") for name, own in found.get("barriers", {}).items() if own["killed"]]
    addresses += [("species", name, "total") for name in found.get("species", ())]
    addresses += [(key,) for key in ("chance_extinct", "net_reproduction", "occupied", "reach", "front_speed")]
    addresses += [(key, index) for key in ("establishment", "probes") for index in range(len(found.get(key, ())))]
    return [address for address in addresses if isinstance(value_at(found, address), int | float)]


def nested(values: Mapping[Address, Any]) -> dict[str, Any]:
    """Values by address, in the shape of a summary. A list has None where an entry is missing."""
    tree: dict[Any, Any] = {}
    for address, value in values.items():
        place = tree
        for part in address[:-1]:
            place = place.setdefault(part, {})
        place[address[-1]] = value

    def with_lists(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if node and all(isinstance(part, int) for part in node):
            return [with_lists(node.get(index)) for index in range(max(node) + 1)]
        return {part: with_lists(inner) for part, inner in node.items()}

    return dict(with_lists(tree))


def kind_of(warning: str) -> str:
    """A warning without its numbers, so that those of different runs can be told together."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "", warning)
