"""The kinds of value that case files hold, and the table that refuses keys it does not know."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    AllowInfNan,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    Strict,
    ValidationInfo,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)

from popfem.cases.archives import archive_of
from popfem.cases.formulas import Formula, PythonRate, Rate
from popfem.cases.syntax import is_test
from popfem.runtime.confinement import is_allowed
from popfem.runtime.errors import suggest


class Mistake(ValueError):
    """A mistake at ``key``, counted from the table being checked."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Table(BaseModel):
    """A table of a case file."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise Mistake(str(key), f"unknown key. {suggest(str(key), cls.model_fields)}")
        return given


def about(meaning: str, default: Any = ...) -> Any:
    """A key's meaning, for editors and the reference; and its default, unless it is required."""
    return Field(default, description=meaning)


def walk(value: object, key: str = "") -> Iterator[tuple[str, object]]:
    """Every value inside a table, with its dotted key. Entries of lists count from 1."""
    yield key, value
    if isinstance(value, Table | dict):
        for name, inner in dict(value).items():
            yield from walk(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list | tuple):
        for index, inner in enumerate(value, start=1):
            yield from walk(inner, f"{key}.{index}")


def entries_of(rate: object, key: str = "") -> Iterator[tuple[str, Any]]:
    """The formulas, functions and life tables in a scalar, vector or tensor rate, each with its dotted key."""
    if isinstance(rate, tuple):
        yield from ((inner, entry) for inner, entry in walk(rate, key) if not isinstance(entry, tuple))
    elif rate is not None:
        yield key, rate


def read_rate(given: object) -> Rate:
    """A number, a formula or a Python function."""
    return PythonRate(given) if callable(given) else Formula.of(given)


def _read_test(given: object) -> Formula:
    if isinstance(given, str) and is_test((formula := Formula.of(given)).tree):
        return formula
    raise ValueError(f'must be a test in quotes, such as "x > 20", not {given!r}.')


def listed(given: object) -> object:
    """A lone value stands for a list of one."""
    return given if isinstance(given, list | tuple) else [given]


def _rising(span: tuple[float, ...]) -> tuple[float, ...]:
    if len(span) != 2 or span[0] >= span[1]:
        raise ValueError(f"must be [low, high] with low below high, not {list(span)}.")
    return span


def _simple_polygon(corners: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    import shapely

    corners = tuple(corner for i, corner in enumerate(corners) if corner != corners[i - 1])
    if len(corners) < 3:
        raise ValueError("needs three or more different corners, as [[x, y], ...].")
    if not shapely.Polygon(np.array(corners)).is_valid:
        raise ValueError("crosses itself or has no area. List the corners in order around the outline.")
    return corners


def existing_file(given: object, info: ValidationInfo) -> Path:
    """The absolute path of a file named relative to the case file."""
    if not isinstance(given, str | Path):
        raise ValueError(f"must be a path in quotes, not {given!r}.")
    path = Path((info.context or {}).get("folder", "."), os.path.expanduser(given))  # noqa: PTH111  Path's own raises
    if not is_allowed(path):
        raise ValueError(f"{given} lies outside the folder where the app was started. Copy it there.")
    if not (os.path.isfile(path) or archive_of(path)):  # noqa: PTH113  likewise, on a name that is too long
        raise ValueError(f"there is no file {path}. Paths are relative to the case file.")
    return path.absolute()


def _points_or_file(given: Any, as_points: Any, info: ValidationInfo) -> Any:
    return existing_file(given, info) if isinstance(given, str) else as_points(given)


def _property_values(given: Any) -> tuple[Any, ...]:
    values = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not values or not all(isinstance(value, str | int | float) for value in values):
        raise ValueError(f'must be a value, such as "East" or 7, or a list of values, not {given!r}.')
    return values


Number = Annotated[float, Strict(), AllowInfNan(False)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, BeforeValidator(lambda n: int(n) if isinstance(n, float) and n.is_integer() else n), Strict()]
Span = Annotated[tuple[Number, ...], AfterValidator(_rising)]
Point = Annotated[tuple[Number, ...], BeforeValidator(listed)]
Polygon = Annotated[tuple[tuple[Number, Number], ...], AfterValidator(_simple_polygon)]
#: What a file may hold where a validator of ours reads it.
WrittenFormula = Annotated[float | str, WithJsonSchema({"type": ["number", "string"], "title": "formula"})]
WrittenPath = Annotated[str, Field(title="path")]
File = Annotated[Path, PlainValidator(existing_file, WrittenPath)]
FormulaField = Annotated[Formula, PlainValidator(Formula.of, WrittenFormula)]
RateField = Annotated[Formula | PythonRate, PlainValidator(read_rate, WrittenFormula)]
Test = Annotated[Formula, PlainValidator(_read_test, Annotated[str, Field(title="test")])]
Names = Annotated[tuple[str, ...], BeforeValidator(listed)]
LineField = Annotated[tuple[Point, ...], Field(min_length=2), WrapValidator(_points_or_file, list[Point] | WrittenPath)]
PropertyValues = Annotated[Any, PlainValidator(_property_values, str | float | bool | list[str | float | bool])]
Probes = Annotated[
    tuple[Point, ...],
    BeforeValidator(
        lambda given: list(given.values()) if isinstance(given, dict) else given, list[Point] | dict[str, Point]
    ),
]
