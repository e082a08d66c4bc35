"""Passing options such as ``-snes_monitor`` through to PETSc."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from popfem.runtime.stack import load_dolfinx

_OPTION = re.compile(r"-[a-z]\w+")


def split_petsc_options(arguments: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """popfem's arguments, and PETSc's: words with one dash, each with the value that follows it."""
    ours: list[str] = []
    petsc: dict[str, str | None] = {}
    waiting = None
    for word in arguments:
        if _OPTION.fullmatch(word):
            petsc[waiting := word[1:]] = None
            continue
        if waiting and not word.startswith("--") and not word.lower().endswith(".toml"):
            petsc[waiting] = word
        else:
            ours.append(word)
        waiting = None
    return ours, petsc


@contextmanager
def petsc_options(options: dict[str, str | None], warnings: list[str]) -> Iterator[None]:
    """Apply the options inside the block, and add a warning for each that nothing read."""
    if not options:
        yield
        return
    load_dolfinx()
    from petsc4py import PETSc

    database = PETSc.Options()
    for name, value in options.items():
        database[name] = value
    if "log_view" in options:
        PETSc.Log.begin()
    ours = [name for name in options if name not in ("log_view", "options_left")]  # those two are read at exit
    try:
        yield
        unread = (name for name in ours if not database.used(name))
        warnings += [f"PETSc did not use the option -{name}. Check its spelling." for name in unread]
    finally:
        for name in ours:
            del database[name]
