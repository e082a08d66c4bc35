"""Moving changes between a case and its scenarios."""

import tomllib
from collections.abc import Collection
from typing import Any

from popfem.analyses.summary import Address, name_of, value_at
from popfem.app.editing import Change, differences, edited
from popfem.cases.scenarios import BASE, settings_of
from popfem.cases.settings import apply_setting
from popfem.runtime.errors import InputError


def changes_since(base: dict[str, Any], tables: dict[str, Any]) -> list[Change]:
    """How a case differs from an earlier state, apart from its scenarios. Each named table is a change of its own."""
    empty: dict[str, Any] = {name: {} for name in ("zone", "barrier", "habitat", "removal")}
    return [(key, value) for key, value in differences(empty | base, empty | tables) if key[0] != "scenario"]


def with_scenario(text: str, base: str, name: str, keys: Collection[Address]) -> str:
    """The text in which the changes of these keys since ``base`` are undone, and make up a scenario instead."""
    before, over = tomllib.loads(base), dict[str, Any]()
    changes = [(key, value) for key, value in changes_since(before, tomllib.loads(text)) if key in keys]
    if not changes or name in ("", BASE):
        raise InputError(f"A scenario needs at least one change, and a name other than '{BASE}'.")
    for key, value in changes:
        if value is None and not isinstance(value_at(before, key), dict | list):
            raise InputError(f"A scenario cannot remove {name_of(key)}. Give that another value.")
        *above, last = (str(part + 1) if isinstance(part, int) else part for part in key)
        table = over
        for part in above:
            table = table.setdefault(part, {})
        table[last] = False if value is None else value
    undone = [(key, value_at(before, key)) for key, _ in changes]
    return edited(text, [*undone, (("scenario", name), None), (("scenario", name), over)])


def as_scenario(text: str, name: str) -> str:
    """The text with the changes of one of its scenarios made in the case itself."""
    tables, changed = tomllib.loads(text), tomllib.loads(text)
    for key, value in settings_of(tables, name, tables.get("parameters", {}).keys() - tables.keys()).items():
        apply_setting(changed, key, value)
    return edited(text, changes_since(tables, changed))
