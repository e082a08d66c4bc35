"""What the page can ask of the server. Each function takes the study, and its other arguments from the page's JSON."""

import itertools
import tomllib
from collections.abc import Awaitable, Callable
from typing import Any, Literal

from pydantic import ConfigDict, validate_call

from popfem.analyses.summary import Address
from popfem.app import work
from popfem.app.draft import Draft
from popfem.app.editing import edited, renamed, typed
from popfem.app.folder import MAPS, RASTERS
from popfem.app.importing import starting_case
from popfem.app.scenarios import as_scenario, with_scenario
from popfem.app.study import Study
from popfem.examples import EXAMPLES, files_of
from popfem.runtime.errors import InputError

ACTIONS: dict[str, Callable[..., Awaitable[Any]]] = {}


def _action[F: Callable[..., Awaitable[Any]]](function: F) -> F:
    ACTIONS[function.__name__] = validate_call(config=ConfigDict(arbitrary_types_allowed=True))(function)
    return function


def _take(study: Study, text: str, gesture: str = "") -> None:
    study.draft.change(text, gesture)
    study.changed()


def _sound_text(study: Study) -> str:
    try:
        tomllib.loads(study.draft.text)
    except (ValueError, RecursionError):
        raise InputError("The text of the case is not valid TOML. Mend it, or undo, first.") from None
    return study.draft.text


@_action
async def choices(study: Study) -> dict[str, Any]:
    """What there is to start from."""
    titles = {name: tomllib.loads(path.read_text(encoding="utf-8"))["title"] for name, path in EXAMPLES.items()}
    return {"examples": titles, "cases": study.folder.cases(), "maps": study.folder.files([*RASTERS, *MAPS])}


@_action
async def open_case(study: Study, name: str) -> None:
    """A case file of the folder."""
    study.open(Draft.of(study.folder, name))


@_action
async def open_example(study: Study, name: str) -> None:
    """A copy of an example. If the folder has other files of its names, the copy gets a folder of its own."""
    if name not in EXAMPLES:
        raise InputError(f"There is no example '{name}'.")
    for place in itertools.chain(["."], (f"{name}-{number}" for number in itertools.count(2))):
        copies = {f"{place}/{one.name}": one.read_bytes() for one in files_of(EXAMPLES[name])}
        there = {copy: study.folder.at(copy).read_bytes() for copy in copies if study.folder.at(copy).exists()}
        if there.items() <= copies.items():
            for copy in copies.keys() - there.keys():
                study.folder.write(copy, copies[copy])
            return study.open(Draft.of(study.folder, f"{place}/{name}.toml"))


@_action
async def open_map(study: Study, name: str, units: Literal["m", "km"], **keys: str) -> None:
    """A new case for a raster or a map of the folder, saved beside it."""
    path = study.folder.at(name)
    study.cancel("solving")
    text = await study.quick.call(starting_case, path, units, {key: one.strip() for key, one in keys.items() if one})
    names = (path.with_name(f"{path.stem}{f'-{number}' if number > 1 else ''}.toml") for number in itertools.count(1))
    study.folder.write(free := str(next(one for one in names if not one.exists())), text.encode())
    study.open(Draft.of(study.folder, free))


@_action
async def edit(study: Study, changes: list[tuple[Address, Any]], gesture: str = "") -> None:
    """Change keys. Within a value, {typed} stands for a field's text, and {plane, step} for points on the map."""

    def meant(value: Any) -> Any:
        match value:
            case {"typed": str(text)}:
                return typed(text)
            case {"plane": points, "step": step}:
                return study.plane.as_given(points, step)
            case dict():
                return {name: meant(inner) for name, inner in value.items()}
        return list(map(meant, value)) if isinstance(value, list) else value

    _take(study, edited(_sound_text(study), [(key, meant(value)) for key, value in changes]), gesture)


@_action
async def rename(study: Study, key: Address, name: str) -> None:
    """Give a table or a key another name."""
    _take(study, renamed(_sound_text(study), key, name.strip()))


@_action
async def rewrite(study: Study, before: str, text: str, gesture: str = "") -> None:
    """Replace the text, unless another page has changed it since it was ``before``."""
    if before != study.draft.text:
        raise InputError("Another tab has just changed the case, so your last keystrokes were not taken.")
    _take(study, text, gesture)


@_action
async def step(study: Study, back: bool) -> None:
    """Undo or redo."""
    study.draft.step(back)
    study.changed()


@_action
async def save(study: Study, name: str) -> None:
    """Write the case file."""
    try:
        study.draft.save(study.folder, name)
    finally:
        study.changed()


@_action
async def reread(study: Study) -> None:
    """Go back to what the case file holds."""
    study.draft.reread(study.folder)
    study.changed(again=True)


@_action
async def keep_scenario(study: Study, name: str, keys: list[Address]) -> None:
    """Move the changes of these keys into a scenario. The other changes become part of the base."""
    study.draft.change(with_scenario(_sound_text(study), study.draft.base, name.strip(), keys))
    await rebase(study)


@_action
async def rebase(study: Study) -> None:
    """Count the changes for the next scenario from the case as it is."""
    study.draft.base = _sound_text(study)
    study.changed()


@_action
async def try_scenario(study: Study, name: str) -> None:
    """Make the changes of a scenario in the case."""
    study.draft.base = _sound_text(study)
    _take(study, as_scenario(study.draft.text, name))


@_action
async def solve(study: Study) -> None:
    """Solve again, as after a failure."""
    study.changed(again=True)


@_action
async def ask(study: Study, question: str, options: dict[str, str]) -> None:
    """Begin a question."""
    if question not in work.QUESTIONS:
        raise InputError(f"There is no question '{question}'.")
    _sound_text(study)
    study.ask(question, options)


@_action
async def cancel(study: Study, name: str) -> None:
    """Stop solving, or a question."""
    study.cancel(*{name} & {"solving", *work.QUESTIONS})
