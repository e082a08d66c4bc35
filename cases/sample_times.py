"""The times of field samples: numbers, or dates that are put on the case's clock."""

from dataclasses import dataclass, field

import numpy as np

from popfem.cases.clock import Clock
from popfem.cases.fitting import USUAL_HEADINGS, SampleTable
from popfem.cases.numerals import is_missing, number_in
from popfem.cases.tables.dates import DAYS, ends_of, is_date, read_start, times_since, with_hour
from popfem.cases.tables.sheets import Sheet
from popfem.runtime.errors import InputError

_SERIAL = 20_000  # days: spreadsheets count them from 1900, and no study lasts so long


@dataclass
class SampleTimes:
    """Each method gives a value of t for every row of the sheet, or NaN, and may add to the ``warnings``."""

    sheet: Sheet
    table: SampleTable
    clock: Clock
    warnings: list[str] = field(default_factory=list)

    @property
    def _start(self) -> str | None:
        return self.table.start or self.clock.start

    def taken(self) -> tuple[str, np.ndarray] | None:
        """When the samples were taken, with the heading of that column; None if the table does not say."""
        sheet, table = self.sheet, self.table
        heading = table.t or sheet.first_of(USUAL_HEADINGS["t"], table.value)
        date, hour = (sheet.first_of(USUAL_HEADINGS[key], table.value) for key in ("date", "hour"))
        if date and not table.t and heading in (None, hour) and not (heading and self._holds_dates(heading)):
            if self._start:
                return date, self._on_dates(date, hour)
            instead = f"'{heading}' is taken as t" if heading else "every sample is at the end of the run"
            self._warn(
                f"the column '{date}' is not used, so {instead}. To use it, give the date of t = 0 as clock.start."
            )
        if heading is None and table.start:
            sheet.column("date")
        return (heading, self.of(heading, 1.0 if heading == table.since else 0.5)) if heading else None

    def of(self, heading: str, share: float, texts: list[str] | None = None) -> np.ndarray:
        """The times in a column. Of an interval of dates it takes the time at this share of its length."""
        sheet, unit = self.sheet, self.clock.unit or "day"
        texts = texts or sheet.texts(heading)

        def fault(index: int, message: str) -> InputError:
            return sheet.fault(sheet.rows[index][0], f"in column '{heading}', {message}")

        first = next((index for index, text in enumerate(texts) if not is_missing(text)), 0)
        if not is_date(texts[first]):
            numbers = sheet.numbers(heading)
            is_dated = self.table.start or heading == sheet.first_of(USUAL_HEADINGS["date"])
            if is_dated and unit != "hour" and numbers[first] > _SERIAL:
                raise fault(
                    first, f"'{texts[first]}' looks like a spreadsheet's number for a date. Format it as a date."
                )
            return np.array(numbers)
        if self._start is None:
            raise fault(first, f"'{texts[first]}' is a date. Give the date of t = 0, as in clock.start = 2024-05-01.")
        try:
            start = read_start(self._start)
        except ValueError:
            raise fault(first, f"t = 0 is {self._start}, which is no date here. Give fit.samples.start.") from None
        evidence = {cell for _, cells in sheet.all_rows for cell in cells} if not self.table.date_order else ()
        low, high = (
            np.array(times_since(start, unit, list(ends), evidence, self.table.date_order, fault))
            for ends in zip(*map(ends_of, texts), strict=True)
        )
        if 0 < share < 1 and (high > low).any():
            self._warn(
                f"each interval in '{heading}' is taken at its middle. If a trap was open throughout, name that column "
                "as both fit.samples.since and fit.samples.t."
            )
        return np.asarray(low + share * (high - low))

    def _on_dates(self, date: str, hour: str | None) -> np.ndarray:
        """The dates in a column, at any times of day in another. That may also be t itself, more finely."""
        sheet, days = self.sheet, self.of(date, 1.0 if date == self.table.since else 0.5)
        if hour is None:
            return days
        numbers = np.array([number_in(text, ".,") for text in sheet.texts(hour)], dtype=float)
        if (np.abs(numbers - days) <= 1 / DAYS[self.clock.unit or "day"]).all():
            return numbers
        joined = [with_hour(*cells) for cells in zip(sheet.texts(date), sheet.texts(hour), strict=True)]
        if None in joined:
            self._warn(f"the times are the dates in '{date}', and '{hour}' is not used. Else name it as fit.samples.t.")
            return days
        if not self._is_clock(hour):
            self._warn(f"'{hour}' is taken as the hour on each date in '{date}'. If it is t, name it as fit.samples.t.")
        return self.of(date, 1.0 if date == self.table.since else 0.5, [text or "" for text in joined])

    def _filled(self, heading: str) -> list[str]:
        return [text for text in self.sheet.texts(heading) if not is_missing(text)]

    def _holds_dates(self, heading: str) -> bool:
        return any(map(is_date, self._filled(heading)[:1]))

    def _is_clock(self, heading: str) -> bool:
        return all(":" in text for text in self._filled(heading))

    def _warn(self, message: str) -> None:
        if (warning := f"{self.sheet.path.name}: {message}") not in self.warnings:
            self.warnings.append(warning)
