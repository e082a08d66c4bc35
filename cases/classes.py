"""``[classes]``: a table with a row of rates for each class of land cover. Each row becomes a habitat."""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from popfem.cases.fields import Mistake, about
from popfem.cases.formulas import Formula
from popfem.cases.numerals import is_missing, is_number, spelled
from popfem.cases.tables.sheets import Heading, Sheet, SheetSource
from popfem.runtime.errors import InputError, suggest


class ClassTable(SheetSource):
    """Rates by class. A column is headed by a rate, or by SPECIES.RATE; an empty cell leaves that of `[rates]`."""

    raster: str | None = about("The raster whose values are the classes. Default: the domain's raster or map.", None)
    by: Heading = about("The column of the classes.", "class")
    name: Heading | None = about("A column that names the habitats. Rows of one name must agree in their rates.", None)
    ignore: tuple[Heading, ...] = about("Columns that are no rates, such as notes.", ())

    def laid_under(self, tables: Mapping[str, Any], rates: Collection[str]) -> dict[str, Any]:
        """A case's tables with these habitats before its own, whose keys come first. Raises a Mistake."""
        raster = self.raster or tables["mesh"].get("raster")
        if not (raster in tables.get("raster", ()) or (raster is None and "habitat_by" in tables["mesh"])):
            raise Mistake("classes.raster", "must name a [raster.NAME], unless the mesh is a map with habitat_by.")
        species = tables.get("species", {})
        try:
            sheet = self.read([self.by, *filter(None, [self.name]), *self.ignore])
            rows = self._rows(sheet, [*rates, *(f"{kind}.{rate}" for kind in species for rate in rates)], bool(raster))
        except InputError as error:
            raise Mistake("classes.file", str(error)) from None

        def under(table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
            habitats = {}
            for name, (codes, cells) in rows.items():
                own = {rate: cells[prefix + rate] for rate in rates if prefix + rate in cells}
                habitats[name] = own | ({"where": f"{raster} in [{', '.join(codes)}]"} if raster and not prefix else {})
            written = table.get("habitat", {})
            return {
                **table,
                "habitat": habitats | {name: habitats.get(name, {}) | one for name, one in written.items()},
            }

        return under(tables, "") | {"species": {kind: under(own, f"{kind}.") for kind, own in species.items()}}

    def _rows(self, sheet: Sheet, known: list[str], coded: bool) -> dict[str, tuple[list[str], dict[str, Any]]]:
        """For each habitat, its classes and its rates by heading. Classes are numbers if they are ``coded``."""
        others = {sheet.column(one) for one in (self.by, self.name, *self.ignore) if one}
        by_case, columns = {name.casefold(): name for name in known}, {}
        for position, heading in enumerate(sheet.headings):
            if position not in others and (heading or any(sheet.texts(position))):
                if (rate := by_case.get(heading.casefold())) is None or rate in columns:
                    remedy = f"{suggest(heading, known)} Or list it in classes.ignore, or give it as classes.name."
                    raise sheet.fault(None, f"the column '{heading}' is no rate, or is there twice. {remedy}")
                columns[rate] = _values(sheet, position)
        codes, found, seen = sheet.texts(self.by), dict[str, tuple[list[str], dict[str, Any]]](), set()
        codes = [spelled(one) if math.isfinite(one) else "" for one in sheet.numbers(self.by)] if coded else codes
        names = sheet.texts(self.name) if self.name and coded else [""] * len(codes)
        for row, ((line, _), code, name) in enumerate(zip(sheet.rows, codes, names, strict=True)):
            if not code or code in seen:
                raise sheet.fault(line, "its class is missing, or has a row already. Give each class once.")
            seen.add(code)
            cells = {rate: values[row] for rate, values in columns.items() if values[row] is not None}
            classes, earlier = found.setdefault(name or ("class " + code if coded else code), ([], cells))
            if earlier != cells:
                raise sheet.fault(line, f"'{name}' has other rates in an earlier row. Give this class another name.")
            classes.append(code)
        return found


def _values(sheet: Sheet, position: int) -> list[float | str | None]:
    """A column of numbers, formulas and empty cells."""
    texts = sheet.texts(position)
    plain = [is_number(text) or is_missing(text) for text in texts]
    numbers = iter(replace(sheet, rows=list(itertools.compress(sheet.rows, plain))).numbers(position))
    found: list[float | str | None] = []
    for (line, _), text, is_plain in zip(sheet.rows, texts, plain, strict=True):
        try:
            value = next(numbers) if is_plain else Formula.of(text).text
        except ValueError as error:
            raise sheet.fault(line, f"in column '{sheet.name(position)}', {error}") from None
        found.append(value if value == value else None)
    return found
