"""Changing the text of a case by its keys, so that its comments and its layout stay."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from itertools import pairwise, takewhile
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT

from popfem.analyses.summary import Address, name_of, value_at
from popfem.runtime.errors import InputError

#: A key and its new value. None removes the key, and the index just past the end of a list adds an entry.
type Change = tuple[Address, Any]

_IN_TEXT = "cannot be changed from here, as the case writes it. Change it in the text."


def typed(text: str) -> Any:
    """The value of what is typed in a field: TOML, or else a formula or a name. An empty field has None."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip() or None


def written(value: Any) -> str:
    """The text that ``typed`` reads as this value."""
    return value if isinstance(value, str) and typed(value) == value else str(_inline(value).as_string())


def edited(text: str, changes: Sequence[Change]) -> str:
    """The text after some changes. Raises an InputError unless it then says just what it should."""
    for key, value in changes:
        try:
            _put(wanted := tomllib.loads(text), key, value)
            text = next(one for one in _rewritings(text, key, value) if _says(one, wanted))
        except (ValueError, LookupError, TypeError, AttributeError, StopIteration):
            raise InputError(f"{name_of(key)} {_IN_TEXT}") from None
    return text


def renamed(text: str, key: Address, name: str) -> str:
    """The text in which a table or a key has another name."""
    tables, old, new = tomllib.loads(text), re.escape(str(key[-1])), (*key[:-1], name)
    if not name or value_at(tables, new) is not None:
        raise InputError(f"{name_of(key)} cannot be called '{name}'. Choose a name that is not taken.")
    _put(tables, new, value_at(tables, key))
    _put(tables, key, None)
    for found in reversed(list(re.finditer(rf"""("{old}"|'{old}'|{old})(?=\s*[.=\]])""", text))):
        attempt = text[: found.start()] + tomlkit.key(name).as_string() + text[found.end() :]
        with suppress(ValueError):  # the word may stand in a comment, a formula or another key
            if value_at(tomllib.loads(attempt), new) != value_at(tomllib.loads(text), new):
                text = attempt
    if not _says(text, tables):
        raise InputError(f"{name_of(key)} {_IN_TEXT}")
    return text


def line_of(text: str, key: Address) -> int | None:
    """The first line of a key that the text has, counted from 1. It is the first that removing the key changes."""
    with suppress(TOMLKitError, LookupError, TypeError, ValueError):
        _put(document := tomlkit.parse(text), key, None)
        left = [line for line in document.as_string().splitlines() if line.strip()]
        filled = ((number, line) for number, line in enumerate(text.splitlines(), start=1) if line.strip())
        return next(number for index, (number, line) in enumerate(filled) if left[index : index + 1] != [line])
    return None


def differences(before: Any, after: Any, key: Address = ()) -> Iterator[Change]:
    """The changes from some tables to others. Lists change as a whole, but for the entries of a list of tables."""
    if isinstance(before, dict) and isinstance(after, dict):
        for name in before | after:
            yield from differences(before.get(name), after.get(name), (*key, name))
    elif is_tables(before) and is_tables(after) and len(before) == len(after):
        for index, pair in enumerate(zip(before, after, strict=True)):
            yield from differences(*pair, (*key, index))
    elif before != after:
        yield key, after


def _says(text: str, tables: dict[str, Any]) -> bool:
    try:
        return _pruned(tomllib.loads(text)) == _pruned(tables)
    except ValueError:
        return False


def _pruned(tables: Any) -> Any:
    """Without the empty tables and lists, which vanish with their last dotted key."""
    if not isinstance(tables, dict):
        return list(map(_pruned, tables)) if isinstance(tables, list) else tables
    return {name: inner for name, one in tables.items() if (inner := _pruned(one)) not in ({}, [])}


def is_tables(value: Any) -> bool:
    """Whether it is a list of tables."""
    return isinstance(value, list) and bool(value) and all(isinstance(one, dict) for one in value)


def _put(tables: Any, key: Address, value: Any) -> None:
    """Make a change in plain tables, or in a document that has the tables above the key."""
    for part, below in pairwise(key):
        if isinstance(part, str) and part not in tables:
            if value is None:
                return
            tables[part] = [] if isinstance(below, int) else {}
        tables = tables[part]
    if value is None:
        if isinstance(key[-1], int) or key[-1] in tables:
            del tables[key[-1]]
    elif key[-1] == len(tables):
        tables.append(value)
    else:
        tables[key[-1]] = value


def _inline(value: Any) -> Any:
    """A value as it is written on one line."""
    if isinstance(value, dict):
        pairs = ", ".join(
            f"{tomlkit.key(name).as_string()} = {_inline(one).as_string()}" for name, one in value.items()
        )
        return tomlkit.value(f"{{ {pairs} }}" if pairs else "{}")
    if isinstance(value, list):
        return tomlkit.value(f"[{', '.join(_inline(one).as_string() for one in value)}]")
    return tomlkit.item(value)


def _block(key: Address, table: dict[str, Any], brackets: int = 1) -> str:
    """A table under its heading, with dotted keys for the tables within it."""

    def lines(inner: dict[str, Any], above: list[str]) -> Iterator[str]:
        for name, one in inner.items():
            if one and isinstance(one, dict):
                yield from lines(one, [*above, name])
            else:
                yield f"{tomlkit.key([*above, name]).as_string()} = {_inline(one).as_string()}\n"

    heading = tomlkit.key([part for part in key if isinstance(part, str)]).as_string()
    return f"\n{'[' * brackets}{heading}{']' * brackets}\n{''.join(lines(table, []))}"


def _rewritings(text: str, key: Address, value: Any) -> Iterator[str]:
    """Ways to make a change, the tidiest first. Not all are right for every layout of the text."""
    tables = tomllib.loads(text)
    while value is not None and len(key) > 1 and value_at(tables, key[:-1]) is None:
        key, value = key[:-1], [value] if isinstance(key[-1], int) else {key[-1]: value}
    if value_at(tables, key) is None and value is not None:  # a new table goes at the end, under a heading
        end = text.rstrip("\n") + "\n"
        if len(key) == 1 and is_tables(value):
            yield end + "".join(_block(key, one, 2) for one in value)
        elif len(key) == 1 and isinstance(value, dict) and is_tables([*value.values()]):
            yield end + "".join(_block((*key, name), one) for name, one in value.items())
        elif len(key) <= 2 and isinstance(value, dict):
            yield end + _block(key, value, 1 + isinstance(key[-1], int))
    with suppress(TOMLKitError):
        document = tomlkit.parse(text)
        is_blocks = isinstance(value_at(document, key), AoT) or isinstance(value_at(document, key[:-1]), AoT)
        _put(document, key, value if value is None or is_blocks else _inline(value))
        yield _with_comments(text, document.as_string())


def _with_comments(before: str, after: str) -> str:
    """Put back the comments that end a removed table. They introduce the next one."""
    old, new = before.splitlines(keepends=True), after.splitlines(keepends=True)
    for action, start, end, there, _ in reversed(SequenceMatcher(None, old, new, autojunk=False).get_opcodes()):
        if action == "delete":
            new[there:there] = [*takewhile(lambda line: line.startswith("#"), reversed(old[start:end]))][::-1]
    return "".join(new)
