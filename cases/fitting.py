"""The ``[fit]`` table."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from popfem.cases.fields import FormulaField, Span, Table, about
from popfem.cases.formulas import Formula
from popfem.cases.sheets import Heading, SheetSource


class SampleTable(SheetSource):
    """The table of samples, and the headings of its columns."""

    default_headings: ClassVar[tuple[str, ...]] = (
        "x",
        "lon",
        "longitude",
        "y",
        "lat",
        "latitude",
        "t",
        "time",
        "a",
        "age",
    )

    value: Heading = about("The column of what was found. Rows without one are left out, with a warning.", "value")
    x: Heading | None = about("The column of x. Default: `x`, `lon`, `longitude` or `easting`.", None)
    y: Heading | None = about(
        "The column of y. Default: `y`, `lat`, `latitude` or `northing`; without one, y is 0, with a warning.", None
    )
    t: Heading | None = about("The column of the time. Default: `t` or `time`; without one, the end.", None)
    a: Heading | None = about(
        "The column of the age: one number for a density, or a group such as `5-9` or `10+` for a "
        "count. Default: `a` or `age`; without one, all ages.",
        None,
    )
    effort: Heading | None = about(
        "The column of the effort, such as trap-days. Default: `effort`; without one, 1.", None
    )


class Fit(Table):
    """Parameters to estimate within bounds, from samples whose expected value is catchability · effort · u."""

    parameters: Annotated[dict[str, Span], Field(min_length=1)] = about(
        "`{ NAME = [low, high] }`. Each may stand in any rate, edge value, source, initial state or the "
        "catchability. Its value in `[parameters]` is the first guess."
    )
    samples: SampleTable
    noise: Literal["gaussian", "poisson"] = about('`"poisson"` is for counts.', "gaussian")
    catchability: FormulaField = about("The share of u that one unit of effort finds.", Formula.of(1))
