"""The refusal of a cell, an order or a name that cannot be used."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

from popfem.runtime.errors import InputError, suggest


class ElementError(InputError, ValueError):
    """A rule, cell, basis or order that cannot be used; the message names it and the remedy."""


def require_count(value: Any, least: int, what: str) -> int:
    """``value`` as an int, if it is a whole number no smaller than ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ElementError(f"{what} cannot be {value!r}. Give an integer, {least} or more.")
    return int(value)


def require_choice(word: Any, choices: Collection[str], what: str) -> None:
    """Refuse a word that is none of the choices."""
    if not isinstance(word, str) or word not in choices:
        raise ElementError(f"There is no {what} {word!r}. {suggest(str(word), choices)}")
