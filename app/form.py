"""A case's tables as the groups of fields that the page shows. Their meanings come from the case's schema."""

import functools
import re
from collections.abc import Iterator
from typing import Any

from popfem.analyses.summary import Address, name_of
from popfem.app.editing import is_tables, line_of, written
from popfem.cases.schema import json_schema

type Schema = dict[str, Any]

#: These tables come last, folded, and have no sliders.
_TECHNICAL = ("mesh", "raster", "classes", "labels", "output", "method", "exact", "fit", "uncertain", "scenario")
_schema = functools.cache(json_schema)


def groups_of(tables: dict[str, Any]) -> list[dict[str, Any]]:
    """A group for each table, with a row for each value in it and the keys that it may ``also`` have."""
    root: Schema = next((one["then"] for one in _schema()["allOf"] if _model_of(one) == tables.get("model")), {})
    groups = []
    for name, value in sorted(tables.items(), key=lambda one: (one[0] in _TECHNICAL, one[0] != "parameters")):
        if is_tables(value):
            own: dict[Address, Any] = {(name, index): one for index, one in enumerate(value)}
        elif isinstance(value, dict):
            own = {(name, one): value[one] for one in value} if is_tables([*value.values()]) else {(name,): value}
        else:
            continue
        for key, table in own.items():
            rows = [
                _row(root, inner, one, len(key)) for inner, one in _within(table, key) if not _holds_keys(inner, one)
            ]
            also = [_row(root, inner, None, len(key)) for inner in _possible(root, key)]
            also = [row for row in also if not any(one["key"][: len(row["key"])] == row["key"] for one in rows)]
            groups.append({"key": key, "rows": rows, "also": also, "isTechnical": name in _TECHNICAL})
    return groups


def rates_of(tables: dict[str, Any]) -> list[str]:
    """The rates of a case's model that a number can give."""
    from popfem.cases.loading import MODELS

    model = MODELS.get(str(tables.get("model")))
    return (model.scalar_rates() or ["mortality", "fertility"]) if model else []


def located(message: str, text: str, tables: dict[str, Any]) -> dict[str, Any]:
    """A mistake with its key and its line: those of the longest key of the case that the message begins with."""
    head = message.partition(": ")[0]
    named = (key for key, _ in _within(tables) if re.search(rf"(?<![\w.]){re.escape(name_of(key))}(?!\w)", head))
    key = max(named, key=len, default=()) if ": " in message else ()
    return {"message": message, "key": key, "line": line_of(text, key) if key else None}


def _holds_keys(key: Address, value: Any) -> bool:
    """Whether it is a table, a list of tables or the drift. Other lists are single values."""
    return isinstance(value, dict) or is_tables(value) or (isinstance(value, list) and key[-1] == "drift")


def _within(value: Any, key: Address = ()) -> Iterator[tuple[Address, Any]]:
    """Every key at any depth, with its value."""
    if _holds_keys(key, value):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield (*key, name), inner
            yield from _within(inner, (*key, name))


def _row(root: Schema, key: Address, value: Any, depth: int) -> dict[str, Any]:
    nodes = _nodes(root, key[:-1] if isinstance(key[-1], int) else key)
    about = next((node["description"] for node in nodes if "description" in node), "")
    return {
        "key": key,
        "label": name_of(key[depth:]),
        "text": "" if value is None else written(value),
        "isNumber": type(value) in (int, float) and not any(node.get("type") == "integer" for node in nodes),
        "about": about.replace("`", ""),
        "choices": [choice for node in nodes for choice in node.get("enum", ())],
    }


def _possible(root: Schema, key: Address) -> Iterator[Address]:
    """The keys of a table that hold a value."""
    for name in dict.fromkeys(name for node in _nodes(root, key) for name in node.get("properties", ())):
        kinds = {str(node.get("type")) for node in _nodes(root, (*key, name))} - {"None"}
        if key[0] == "zone" and name in ("add", "multiply"):
            yield from ((*key, name, rate) for rate in rates_of({"model": "dispersal"}))
        elif kinds != {"object"}:
            yield (*key, name)
        elif name in ("rates", "initial", "move"):
            yield from _possible(root, (*key, name))


def _model_of(branch: Schema) -> str:
    return str(branch["if"]["properties"]["model"]["const"])


def _nodes(root: Schema, key: Address) -> list[Schema]:
    """All that the schema says of a key."""
    nodes = list(_alternatives(root))
    for part in key:
        if isinstance(part, int):
            inner = [node.get("items") for node in nodes]
        else:
            inner = [node.get("properties", {}).get(part, node.get("additionalProperties")) for node in nodes]
        nodes = [one for node in inner if isinstance(node, dict) for one in _alternatives(node)]
    return nodes


def _alternatives(node: Schema) -> Iterator[Schema]:
    yield node
    for one in [_schema()["$defs"][node["$ref"].split("/")[-1]]] if "$ref" in node else node.get("anyOf", ()):
        yield from _alternatives(one)
