"""Field samples, read from the table that ``[fit]`` names."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from itertools import compress, repeat

import numpy as np

from popfem.cases.fitting import Fit, SampleTable
from popfem.cases.geometry import MeshTable
from popfem.cases.groups import in_one_unit, parse_label
from popfem.cases.numerals import is_missing, number_in
from popfem.cases.tables.dates import is_date, times_since
from popfem.cases.tables.sheets import Sheet, folded
from popfem.runtime.errors import InputError, counted, suggest


@dataclass(frozen=True)
class Samples:
    """One entry for each usable row. An age is a span; where that has no width, the sample is a density."""

    sheet: Sheet
    lines: np.ndarray
    values: np.ndarray
    effort: np.ndarray
    times: np.ndarray
    points: np.ndarray  # as the file has them; no columns in a model without space
    ages: np.ndarray  # (samples, 2); from 0 to infinity for a count of all ages
    warnings: list[str] = field(default_factory=list)
    since: np.ndarray | None = None  # when each trap was set, if the catches are summed over time
    node_count: int = 1  # the times in each trap's stretch at which the catchability is taken
    species: np.ndarray | None = None  # the name of the one sampled, or "" for all; None in a case that names none

    @property
    def nodes(self) -> np.ndarray:
        """When the catchability is taken: (nodes, samples). They are the samples' times, or Gauss's points since."""
        if self.since is None:
            return self.times[None]
        shares = (np.polynomial.legendre.leggauss(self.node_count)[0][:, None] + 1) / 2
        return np.asarray(self.since + shares * (self.times - self.since))

    @property
    def exposure(self) -> np.ndarray:
        """The effort, times the time for which a trap was open."""
        return self.effort if self.since is None else self.effort * (self.times - self.since)


_COLUMNS = ("x", "y", "t", "since", "a", "effort", "species")
OTHER_NAMES = {
    "x": ("lon", "long", "longitude", "easting"),
    "y": ("lat", "latitude", "northing"),
    "t": ("time",),
    "a": ("age",),
}
_NODES = 16  # for a catchability that changes while a trap is open; they follow two whole cycles to five digits
_SERIAL = 20_000  # days: spreadsheets count them from 1900, and no study lasts so long
_FOUND = {
    **dict.fromkeys(("yes", "y", "true", "t", "present"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f", "absent"), 0.0),
}
_IN_DEGREES = re.compile(r"(?<![a-z])(lon|long|lng|lat)(?![a-z])|longitud|latitud")


def read_samples(
    fit: Fit,
    dimension: int,
    aged: bool,
    span: tuple[float, float] | None,
    mesh: MeshTable | None = None,
    species: Collection[str] = (),
) -> Samples:
    """The samples for a model with this many space dimensions on ``mesh``, perhaps ages, and perhaps a span of time."""
    table = fit.samples
    named = {key: getattr(table, key) for key in _COLUMNS}
    sheet = table.read([table.value, *filter(None, named.values())])
    applies = {"x": dimension > 0, "y": dimension > 1, "t": span is not None, "a": aged, "effort": True}
    applies |= {"since": applies["t"], "species": bool(species)}
    present = {folded(heading): heading for heading in sheet.headings if heading != table.value}
    for key, heading in named.items():
        if heading and not applies[key]:
            lacking = "t" if key == "since" else key
            raise sheet.fault(
                None, f"this case has no {lacking}, so samples cannot have one. Remove fit.samples.{key}."
            )
        if applies[key] and not heading:
            named[key] = next((present[name] for name in (key, *OTHER_NAMES.get(key, ())) if name in present), None)
    if span and table.start and not named["t"]:
        named["t"] = sheet.name(sheet.column("date"))
    if dimension and not named["x"]:
        sheet.column("x")

    lines = np.array([line for line, _ in sheet.rows])
    values = _values(sheet, fit)
    used = ~np.isnan(values)

    def column(key: str, default: float) -> np.ndarray:
        read = partial(_times, sheet, table) if key in ("t", "since") else sheet.numbers
        numbers = np.array(read(named[key])) if named[key] else np.full(len(lines), default)
        for line in lines[used & np.isnan(numbers)]:
            raise sheet.fault(line, f"the value in column '{named[key]}' is missing. Fill it in, or remove the row.")
        return np.asarray(numbers[used])

    effort, times = column("effort", 1.0), column("t", span[1] if span else 0.0)
    points = np.array([column(key, 0.0) for key in "xy"[:dimension]]).reshape(dimension, used.sum()).T
    texts = np.array(sheet.texts(named["a"]))[used] if named["a"] else None
    warnings = _degrees_as_lengths(sheet, [named[key] for key in "xy"[:dimension]], points, mesh) if mesh else []
    if applies["y"] and not named["y"]:
        warnings.append(f"{sheet.path.name} has no column y, so every sample is at y = 0. Name one as fit.samples.y.")
    if span and not named["t"] and "date" in present:
        warnings.append(
            f"{sheet.path.name}: the column '{present['date']}' is not used, so every sample is at the end of the run. "
            "To use it, give the date of t = 0 as fit.samples.start."
        )
    if not used.all():
        warnings.append(
            f"{sheet.path.name}: {counted(int(np.sum(~used)), 'row')} with no value left out, the "
            f"first on line {lines[~used][0]}."
        )
    lines, values = lines[used], values[used]
    for line in lines[effort <= 0]:
        raise sheet.fault(line, "the effort must be positive. Remove the row if nothing was sampled.")
    warnings += _check_values(sheet, fit.noise, lines, values)
    since = column("since", 0.0) if named["since"] else None
    if span:
        times = _within_run(sheet, lines, "t", times, span)
    if span and since is not None:
        since = _within_run(sheet, lines, "since", since, span)
        for line in lines[since >= times]:
            raise sheet.fault(
                line, f"the trap must be set ('{named['since']}') before it is emptied. Correct the times."
            )
    if len(values) < len(fit.parameters) or not values.any():
        raise sheet.fault(
            None,
            f"too few samples to fit: {len(values)}, of which {np.count_nonzero(values)} not zero. Add more.",
        )
    ages = np.tile([0, np.inf], (len(values), 1)) if texts is None else _age_spans(sheet, lines, texts)
    nodes = _NODES if "t" in fit.catchability.names else 1
    if species and not named["species"]:
        warnings.append(f"{sheet.path.name} has no column species, so every sample counts all of them together.")
    kinds = _species(sheet, named["species"], used, species) if species else None
    return Samples(sheet, lines, values, effort, times, points, ages, [*sheet.warnings, *warnings], since, nodes, kinds)


def _species(sheet: Sheet, heading: str | None, used: np.ndarray, names: Collection[str]) -> np.ndarray:
    """The species of each row that is used, or "" for all. Letter case counts only where it tells two apart."""
    known, found = {"all": ""} | {folded(name): name for name in names} | {name: name for name in names}, []
    for (line, _), text in compress(
        zip(sheet.rows, sheet.texts(heading) if heading else repeat("all"), strict=False), used
    ):
        if (name := known.get(text, known.get(folded(text)))) is None:
            hint = suggest(text, [*names, "all"])
            raise sheet.fault(line, f"there is no species '{text}'. {hint} Or leave its rows out with exclude.")
        found.append(name)
    return np.array(found)


def observed_values(fit: Fit) -> np.ndarray:
    """The values of the usable rows, which need no model to be read."""
    table = fit.samples
    values = _values(table.read([table.value, *filter(None, (getattr(table, key) for key in _COLUMNS))]), fit)
    return np.asarray(values[~np.isnan(values)])


def _values(sheet: Sheet, fit: Fit) -> np.ndarray:
    heading = fit.samples.value
    return np.array(_presences(sheet, heading) if fit.noise == "presence" else sheet.numbers(heading))


def _presences(sheet: Sheet, heading: str) -> list[float]:
    """1 where something was found, 0 where nothing was, and NaN where the cell is empty."""
    values = []
    for (line, _), text in zip(sheet.rows, sheet.texts(heading), strict=True):
        value = np.nan if is_missing(text) else _FOUND.get(folded(text), number_in(text, ".,"))
        if value is None or not (value in (0, 1) or np.isnan(value)):
            raise sheet.fault(
                line,
                f"in column '{heading}', '{text}' is neither presence nor absence. Write 1 or 0, yes or no, or true or "
                'false. For counts, use noise = "poisson".',
            )
        values.append(value)
    return values


def _times(sheet: Sheet, table: SampleTable, heading: str) -> list[float]:
    """A column of numbers, or of dates, as values of t; NaN where one is missing."""
    texts = sheet.texts(heading)

    def fault(index: int, message: str) -> InputError:
        return sheet.fault(sheet.rows[index][0], f"in column '{heading}', {message}")

    first = next((index for index, text in enumerate(texts) if not is_missing(text)), 0)
    if not is_date(texts[first]):
        numbers = sheet.numbers(heading)
        if table.start and table.time_unit != "hour" and numbers[first] > _SERIAL:
            raise fault(first, f"'{texts[first]}' looks like a spreadsheet's number for a date. Format it as a date.")
        return numbers
    if table.start is None:
        raise fault(first, f"'{texts[first]}' is a date. Give the date of t = 0, as in fit.samples.start = 2024-05-01.")
    evidence = (cell for _, cells in sheet.all_rows for cell in cells)
    return times_since(table.start, table.time_unit, texts, evidence, table.date_order, fault)


def _within_run(sheet: Sheet, lines: np.ndarray, key: str, times: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """The times, of which none may lie outside the run by more than rounding."""
    inside = np.clip(times, *span)
    for index in np.flatnonzero(np.abs(times - inside) > 1e-12 * (span[1] - span[0])):
        raise sheet.fault(
            lines[index],
            f"{key} = {times[index]:g} is outside the run, from {span[0]:g} to {span[1]:g}. Change [time].",
        )
    return inside


def _check_values(sheet: Sheet, noise: str, lines: np.ndarray, values: np.ndarray) -> list[str]:
    """Raise an InputError at the first value that the noise cannot give, and return a warning of doubtful ones."""
    for line in lines[values <= 0] if noise == "lognormal" else ():
        raise sheet.fault(line, "lognormal noise needs values above 0. Correct it, or use a noise that allows zeros.")
    if noise not in ("poisson", "negative-binomial"):
        return []
    for line in lines[values < 0]:
        raise sheet.fault(line, 'a count cannot be negative. Correct it, or use noise = "gaussian".')
    words = f"{noise.replace('-', ' ').capitalize()} noise is for whole counts, and some samples are not."
    return [f"{words} Give counts with their effort."] if np.any(values % 1) else []


def _degrees_as_lengths(sheet: Sheet, headings: list[str | None], points: np.ndarray, mesh: MeshTable) -> list[str]:
    """A warning if the samples' places are headed as longitude or latitude, and the mesh takes them for lengths."""
    named = [f"'{heading}'" for heading in headings if heading and _IN_DEGREES.search(folded(heading))]
    if mesh.takes_degrees or not named or np.abs(points).max(initial=0) > 360:
        return []
    if mesh.has_longitudes:
        remedy = 'For longitude and latitude, set mesh.points = "lonlat", and give the case\'s other points so too.'
    elif mesh.land:
        remedy = 'For longitude and latitude, give mesh.crs and set mesh.points = "lonlat".'
    else:
        remedy = "Convert longitude and latitude to the mesh's coordinates, or use a map as the mesh."
    return [f"{sheet.path.name}: the values under {' and '.join(named)} are read as lengths, not degrees. {remedy}"]


def _age_spans(sheet: Sheet, lines: np.ndarray, texts: np.ndarray) -> np.ndarray:
    """Ranges count whole years, as in 5-9, unless some share an end or have decimals, as in a life table."""
    labels = []
    for line, text in zip(lines, texts, strict=True):
        try:
            labels.append(parse_label(str(text)))
        except ValueError as error:
            raise sheet.fault(line, str(error)) from None
    ranges = [label for label in labels if label.high not in (None, np.inf)]
    lows = {label.low for label in labels if label.high is not None}
    whole = all(
        label.high not in lows - {label.low} and (label.high or 0) % 1 == label.low % 1 == 0 for label in ranges
    )
    labels = in_one_unit(labels, lambda index, message: sheet.fault(lines[index], message), ordered=False)
    return np.array([(one.low, one.low if one.high is None else one.high + whole * one.step) for one in labels])
