"""``[scenario.NAME]``: keys that are laid over a case."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from popfem.cases.base import Case
from popfem.cases.loading import load, located
from popfem.cases.terms import holds_function
from popfem.runtime.errors import InputError, suggest

BASE = "base"


def _settings(over: Mapping[str, Any], beneath: Any, above: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys and their values. Tables are merged, and so are a list's entries that are named by their number."""
    for name, value in over.items():
        entries = (
            {str(index): one for index, one in enumerate(beneath, start=1)} if isinstance(beneath, list) else beneath
        )
        key, there = f'{above}"{name}"', entries.get(name)
        if isinstance(value, Mapping) and isinstance(there, Mapping | list) and not holds_function(value):
            yield from _settings(value, there, f"{key}.")
        elif value is False and isinstance(there, Mapping | list):
            yield key, None
        elif value != there:
            yield key, value


def scenario_of(case: Case, name: str, then: Mapping[str, Any] = {}) -> Case:
    """The case under a scenario, and ``then`` with some settings. It has no scenarios of its own."""
    if name == BASE:
        return load(case, then)
    if name not in case.scenario:
        hint = suggest(name, [BASE, *case.scenario]) if case.scenario else f"Add a table [scenario.{name}]."
        raise InputError(located(case.path, "", f"there is no scenario '{name}'. {hint}"))
    if not (settings := settings_of(case.given, name, case.parameters.keys() - type(case).model_fields.keys())):
        message = "changes nothing: the case has these values already. Give it another, or remove it."
        raise InputError(located(case.path, f"scenario.{name}", message))
    try:
        found = load(case, {"scenario": None, **settings, **then})
    except InputError as error:
        raise InputError(located(case.path, f"scenario.{name}", str(error).removeprefix(f"{case.path}: "))) from None
    is_titled = "title" in case.scenario[name]
    return found if is_titled else found.model_copy(update={"title": f"{case.title or case.name}: {name}"})


def settings_of(tables: Mapping[str, Any], name: str, parameters: Collection[str]) -> dict[str, Any]:
    """The dotted keys that a scenario changes in a case's tables. It may give these ``parameters`` by name alone."""
    given = dict(tables)
    over = given.pop("scenario")[name]
    bare = {key: value for key, value in over.items() if key in parameters}
    over = {key: value for key, value in over.items() if key not in bare}
    over |= {"parameters": {**over.get("parameters", {}), **bare}} if bare else {}
    # Entries of a list are removed from the last, so that the others keep their numbers.
    return dict(sorted(_settings(over, given), key=lambda one: (one[1] is None, *_descending(one))))


def _descending(setting: tuple[str, Any]) -> list[int]:
    last = setting[0].rpartition(".")[2].strip('"')
    return [-int(last)] if setting[1] is None and last.isdecimal() else []
