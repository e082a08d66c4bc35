"""The ``[fit]`` table."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from popfem.cases.clock import Date, Unit
from popfem.cases.fields import Count, FormulaField, Span, Table, about
from popfem.cases.formulas import Formula
from popfem.cases.tables.sheets import Heading, SheetSource

#: What each column is called unless the case names it. The long names are those of Darwin Core.
USUAL_HEADINGS = {
    "x": ("x", "lon", "long", "longitude", "easting", "decimallongitude"),
    "y": ("y", "lat", "latitude", "northing", "decimallatitude"),
    "t": ("t", "time"),
    "date": ("date", "eventdate"),
    "hour": ("time", "eventtime", "hour"),
    "since": ("since",),
    "a": ("a", "age"),
    "effort": ("effort",),
    "species": ("species", "scientificname"),
}


class SampleTable(SheetSource):
    """The table of samples, and the headings of its columns."""

    default_headings: ClassVar[tuple[str, ...]] = tuple(
        name for key in ("x", "y", "t", "date", "since", "a") for name in USUAL_HEADINGS[key]
    )

    value: Heading = about(
        "The column of what was found; failing `value`, that of Darwin Core. Rows without one are left out, with a "
        "warning.",
        "value",
    )
    x: Heading | None = about("The column of x. Default: `x`, `lon`, `longitude` or `easting`.", None)
    y: Heading | None = about(
        "The column of y. Default: `y`, `lat`, `latitude` or `northing`; without one, y is 0, with a warning.", None
    )
    t: Heading | None = about(
        "The column of the time, as numbers or dates. Default: `t`, `date` or `time`; without one, the end.",
        None,
    )
    since: Heading | None = about(
        "The column of the time at which a trap was set. Its catch is summed from then to `t`. Default: `since`; "
        "without one, each sample is taken at an instant.",
        None,
    )
    start: Date | None = about("For times that are dates: the date of t = 0. Default: that of `[clock]`.", None)
    time_unit: Unit | None = about(
        "For times that are dates: the unit of t. Default: that of `[clock]`, or days.", None
    )
    date_order: Literal["dmy", "mdy"] | None = about(
        "Whether the day or the month comes first. Needed only if no date in the table shows how to read `01/02/2024`.",
        None,
    )
    a: Heading | None = about(
        "The column of the age: one number for a density, or a group such as `5-9` or `10+` for a "
        "count. Default: `a` or `age`; without one, all ages.",
        None,
    )
    species: Heading | None = about(
        "With `[species]`: the column that names the one sampled, or `all`. Default: `species`; without one, all.", None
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
    noise: Literal["gaussian", "lognormal", "poisson", "negative-binomial", "presence"] = about(
        'How the samples scatter. `"lognormal"` is for positive measurements, `"poisson"` for counts, '
        '`"negative-binomial"` for clumped counts, and `"presence"` for yes or no.',
        "gaussian",
    )
    catchability: FormulaField = about("The share of u that one unit of effort finds.", Formula.of(1))
    starts: Annotated[Count, Field(ge=1, le=1000)] | None = about(
        "The number of points to search from, the first guess among them. Default: 1, or 4 if the first search ends "
        "badly.",
        None,
    )
