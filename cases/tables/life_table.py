"""The keys of a life table in a case file."""

from typing import Annotated, Any, Literal

from pydantic import ValidatorFunctionWrapHandler, WrapValidator

from popfem.cases.fields import Positive, WrittenFormula, about, read_rate
from popfem.cases.tables.headers import Layout
from popfem.cases.tables.panels import in_one_panel
from popfem.cases.tables.sheets import Heading, SheetSource

type Role = Literal["mortality", "fertility", "source", "initial"]


class LifeTable(SheetSource):
    """A life table: where it is, and how to read it."""

    age: Heading = about("The column of age groups.", "age")
    value: Heading | None = about("The column to read.", None)
    exposure: Heading | None = about(
        "A column to divide `value` by, such as the person-years in which deaths fell.", None
    )
    time: Heading | None = about(
        'The column of periods. `"columns"` takes each heading that is a year or a period as one. '
        "If each period has several columns, `value` is the rest of the heading.",
        None,
    )
    scale: Positive = about("A factor, such as 1000 for counts in thousands.", 1.0)
    kind: Literal["rate", "survival", "probability", "person-years", "brood", "count"] | None = about(
        'For mortality, `"survival"` is an lx column, `"probability"` is qx and `"person-years"` is Lx. For fertility, '
        '`"brood"` is the offspring of each survivor at exactly that age. `"count"` is per age group. '
        "Default: counts for `initial.u`, and otherwise rates.",
        None,
    )

    def arranged(self, layout: Layout) -> Layout:
        return in_one_panel(layout, self.age)

    @property
    def scaled(self) -> bool:
        """Whether the case gives a scale."""
        return "scale" in self.model_fields_set


def _table_or_rate(given: Any, as_table: ValidatorFunctionWrapHandler) -> Any:
    return as_table(given) if isinstance(given, dict) else read_rate(given)


ScheduleField = Annotated[LifeTable, WrapValidator(_table_or_rate, WrittenFormula | LifeTable)]
