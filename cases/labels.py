"""The ``[labels]`` table: the names of a case's units, for its pictures, tables and sentences."""

from typing import Annotated

from pydantic import Field

from popfem.cases.fields import Table, about

Word = Annotated[str, Field(max_length=40)]


class Labels(Table):
    """The names of the units, for the report and the pictures. They are only text, and change no number."""

    length: Word = about('The unit of length, such as `"km"`. A map or a raster has `mesh.units` in its place.', "")
    time: Word = about('The unit of time and age, such as `"year"`. A `clock.unit` takes its place.', "")
    individuals: Word = about('What is counted, in the plural, such as `"foxes"` or `"tonnes"`.', "")

    @property
    def times(self) -> str:
        """The unit of time in the plural. An abbreviation such as "h" has none."""
        return f"{self.time}s" if len(self.time) > 2 and not self.time.endswith("s") else self.time

    @property
    def per_time(self) -> str:
        """Such as "per year"."""
        return f"per {(self.time.removesuffix('s') if len(self.time) > 3 else self.time) or 'unit time'}"

    def moment(self, number: str) -> str:
        """Such as "day 40", or else "t = 40"."""
        unit = self.time and self.per_time.removeprefix("per ")
        return f"{unit} {number}" if len(unit) > 2 else f"t = {number} {unit}".rstrip()

    @property
    def axes(self) -> tuple[str, str]:
        """The labels of x and y."""
        return with_unit("x", self.length), with_unit("y", self.length)

    @property
    def age_axis(self) -> str:
        """The label of an axis of age."""
        return with_unit("age", self.times)

    @property
    def by_age(self) -> str:
        """The unit of a density over age, such as "flies per day of age"."""
        return f"{self.individuals or 'individuals'} " + (f"{self.per_time} of age" if self.time else "per unit age")

    def area(self, dimension: int) -> str:
        """The unit of a habitat's size, such as "km²", or "km" on a line; nothing if it is not known."""
        return {1: self.length, 2: f"{self.length}²"}.get(dimension, "") if self.length else ""

    def density(self, dimension: int) -> str:
        """The unit of a density over a habitat, such as "foxes per km²"; nothing if no part of it has a name."""
        if not (self.length or self.individuals):
            return ""
        area = self.area(dimension) or ("unit length" if dimension == 1 else "unit area")
        return f"{self.individuals} per {area}".lstrip()


def with_unit(quantity: str, unit: str) -> str:
    """The label of an axis, such as "x (km)"."""
    return f"{quantity} ({unit})" if unit else quantity
