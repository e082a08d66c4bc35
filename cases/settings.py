"""``--set KEY=VALUE``: changing one value of a case without editing its file."""

import re
import tomllib
from typing import Any

from popfem.runtime.errors import InputError

_PART = r"""(?:"[^"]*"|'[^']*'|[^."'=]+)"""
_SETTING = re.compile(rf"({_PART}(?:\.{_PART})*)=(.*)", re.DOTALL)
# Setting one of these keys drops the other, which could not stand beside it.
_RIVALS = {("mesh", "cells"): "size", ("mesh", "size"): "cells", ("time", "step"): "tolerance"}


def parse_setting(text: str) -> tuple[str, Any]:
    """The key and value of ``KEY=VALUE``. The value is TOML; bare words are strings."""
    match = _SETTING.fullmatch(text.strip())
    if not match or not match[2].strip():
        raise InputError(f"--set {text}: write KEY=VALUE, as in --set rates.growth=0.5.")
    key, value = match[1].strip(), match[2].strip()
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        if value[0] in "[{\"'":
            raise InputError(
                f"--set {key}: {value} is not valid TOML. Check its brackets, and put formulas inside "
                "a list or table in quotes."
            ) from None
        return key, value


def apply_setting(tables: dict[str, Any], key: str, value: Any) -> None:
    """Put ``value`` at a dotted key; None removes the key. Entries of lists count from 1."""
    parts = [part.strip().strip("\"'") for part in re.findall(_PART, key)]
    if not parts:
        raise InputError(f"'{key}' is not a key. Write one such as rates.growth.")
    place: Any = tables
    for depth, part in enumerate(parts):
        index: int | str = part
        above = ".".join(parts[:depth])
        if isinstance(place, list):
            if not (part.isdecimal() and len(part) < 9 and 1 <= int(part) <= len(place)):
                raise InputError(f"Cannot set {key}: {above} is a list. Choose an entry from 1 to {len(place)}.")
            index = int(part) - 1
        elif not isinstance(place, dict):
            raise InputError(f"Cannot set {key}: {above} is a value, not a table. Set {above} itself.")
        elif depth < len(parts) - 1:
            place.setdefault(part, {})
        if depth < len(parts) - 1:
            place = place[index]
    place[index] = value
    if value is None:
        del place[index]
    elif isinstance(place, dict) and (parts[0], parts[-1]) in _RIVALS:
        place.pop(_RIVALS[parts[0], parts[-1]], None)
