"""Short ways to write a table, read it as a schedule, and integrate that."""

import io

import numpy as np
import openpyxl

from popfem.cases.schedules import LifeTable, read_schedule


def saved(folder, contents):
    path = folder / "t.csv"
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return path


def read(folder, contents, role="mortality", span=(0, 0), **keys):
    return read_schedule(LifeTable(file=saved(folder, contents), **keys), role, *span)


def delimited(*rows, separator=","):
    return "\n".join(separator.join(map(str, row)) for row in rows) + "\n"


def workbook(*rows, merged=()):
    book, contents = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(contents)
    return contents.getvalue()


def expectancy(schedule, period=0):
    """Life expectancy at birth, group by group."""
    alive, total = 1.0, 0.0
    for rate, width in zip(schedule.values[period], np.diff([*schedule.ages, np.inf]), strict=True):
        total += alive * (width / 2 if np.isinf(rate) else width if rate == 0 else -np.expm1(-rate * width) / rate)
        alive *= np.exp(-rate * width)
    return total


def says(schedule, *words):
    """Whether one warning has all these words."""
    return any(all(word in warning for word in words) for warning in schedule.warnings)
