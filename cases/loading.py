"""From a file or a dict to a validated case, or to one message that names the mistake."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
from pydantic import ValidationError, create_model

from popfem.cases.age import AgeCase
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.base import Case
from popfem.cases.classes import ClassTable
from popfem.cases.definitions import defining
from popfem.cases.dispersal import DispersalCase
from popfem.cases.fields import Mistake, walk
from popfem.cases.settings import apply_setting
from popfem.cases.text import read_text
from popfem.runtime.errors import InputError, suggest

type CaseSource = str | os.PathLike[str] | Mapping[str, Any] | Case

MODELS: dict[str, type[Case]] = {"dispersal": DispersalCase, "age": AgeCase, "age-dispersal": AgeDispersalCase}
_WANTED = {
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "tuple_type": "must be a list",
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "bool_type": "must be true or false",
    "string_type": "must be text in quotes",
}


def load(source: CaseSource, set: Mapping[str, Any] | None = None) -> Case:
    """Validate a case given as a path, a dict or a Case, after changing the dotted keys in ``set``.

    Raises InputError, naming the key and the remedy, if the case has a mistake.
    """
    path: Path | None = None
    if isinstance(source, Case):
        if not set:
            return source
        path, tables = source.path, _plain(source.given)
    elif isinstance(source, Mapping):
        tables = _plain(source)
    else:
        path = Path(source)
        tables = _read(path)
    defined = tables.get("parameters")
    defined = list(defined) if isinstance(defined, dict) else []
    tables_of_models = {name for model in MODELS.values() for name in model.model_fields}
    for key, value in (set or {}).items():
        is_parameter = key in defined and key not in tables_of_models
        apply_setting(tables, f"parameters.{key}" if is_parameter else key, _plain(value))
    folder = path.parent if path else Path()
    try:
        case = _validated(tables, {"folder": folder})
        _refuse_idle_parameters(case, defined, set or {})
    except ValidationError as error:
        raise InputError(located(path, *_explain(error))) from None
    except Mistake as mistake:
        raise InputError(located(path, mistake.key, str(mistake))) from None
    for key, value in walk(case):
        if isinstance(value, Path):
            apply_setting(tables, key, str(value))
    for _, table in walk(tables.get("scenario")):  # its files are read only when it is run, perhaps from elsewhere
        for key in {"file", "line"} & {*(table if isinstance(table, dict) else ())}:
            if isinstance(named := table[key], str):  # type: ignore[index]
                table[key] = str((folder / os.path.expanduser(named)).absolute())  # type: ignore[index]  # noqa: PTH111
    case._given, case._path = tables, path
    return case.projected()


def _validated(tables: dict[str, Any], context: dict[str, Any]) -> Case:
    schema = _schema(tables)
    if "classes" in tables and issubclass(schema, DispersalCase):
        # The tables that its habitats are laid under must at least be tables.
        shapes: dict[str, Any] = dict.fromkeys(("raster", "species", "habitat"), (dict[str, dict[str, Any]], {}))
        shapes |= {"mesh": (dict[str, Any], ...), "classes": (ClassTable, ...)}
        outline: Any = create_model("Outline", **shapes).model_validate(tables, context=context)
        tables = outline.classes.laid_under(tables, schema.scalar_rates())
    with defining(tables):
        return schema.model_validate(tables, context=context)


def located(path: Path | None, key: str, message: str) -> str:
    """A message headed by the file and the key that it is about."""
    return ": ".join(str(part) for part in (path, key, message) if part)


def _plain(value: Any) -> Any:
    """A deep copy made of dicts, lists and Python scalars."""
    if hasattr(type(value), "_as_table"):  # a Gain, a Flux or a Figure
        value = value._as_table()
    if isinstance(value, Mapping):
        return {str(key): _plain(inner) for key, inner in value.items() if inner is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _read(path: Path) -> dict[str, Any]:
    if not os.path.isfile(path):  # noqa: PTH113  Path's own raises on a name that is too long
        raise InputError(f"There is no case file {path}. Check the path, or start one with `popfem new`.")
    try:
        return tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put formulas and names in straight quotes, write "
            "decimals as 0.5, and give each key once."
        ) from None


def _schema(tables: dict[str, Any]) -> type[Case]:
    model = tables.get("model")
    if not isinstance(model, str):
        raise Mistake("model", 'is missing. Start the case with a line such as model = "dispersal".')
    if model not in MODELS:
        raise Mistake("model", f"there is no model '{model}'. {suggest(model, MODELS)}")
    return MODELS[model]


def _refuse_idle_parameters(case: Case, defined: list[str], settings: Mapping[str, Any]) -> None:
    """A setting that makes a new parameter which no formula uses is a slip of the pen."""
    used = {name for _, value in walk(case) for name in getattr(value, "names", ())}
    for name in case.parameters.keys() - used - {*defined}:
        if settings.keys() & {f"parameters.{name}", f'"parameters"."{name}"', '"parameters"'}:
            hint = suggest(name, defined) if defined else "Use it in a rate, or leave it out."
            raise Mistake(f"parameters.{name}", f"no formula uses this parameter. {hint}")


def _explain(error: ValidationError) -> tuple[str, str]:
    """The key of the first mistake, and what is wrong there."""
    first = error.errors()[0]
    keys = [str(part + 1) if isinstance(part, int) else part for part in first["loc"]]
    context, given = first.get("ctx", {}), first["input"]
    if isinstance(cause := context.get("error"), Mistake):
        return ".".join([*keys, cause.key]), str(cause)
    if cause is not None:
        message = str(cause)
    elif first["type"] == "missing":
        message = "is missing. Add it to the case."
    elif first["type"] == "literal_error":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        message = f"cannot be {given!r}. {suggest(str(given), choices)}"
    elif first["type"] in ("too_short", "too_long"):
        bound = f"at least {context['min_length']}" if "min_length" in context else context["max_length"]
        message = f"must have {bound} entries, not {given!r}."
    else:
        message = f"{_WANTED.get(first['type'], first['msg'].replace('Input should', 'must'))}, not {given!r}."
    return ".".join(keys), message


def changed[C: Case](case: C, settings: Mapping[str, Any]) -> C:
    """The case with other values at these dotted keys, read and checked again."""
    return cast(C, load(case, settings))
