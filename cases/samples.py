"""Field samples, read from the table that ``[fit]`` names."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import compress, repeat
from typing import Any

import numpy as np

from popfem.cases.clock import Clock, agreed
from popfem.cases.fitting import USUAL_HEADINGS, Fit, SampleTable
from popfem.cases.geometry import MeshTable
from popfem.cases.groups import in_one_unit, parse_label
from popfem.cases.numerals import is_missing, number_in
from popfem.cases.sample_times import SampleTimes
from popfem.cases.tables.sheets import Sheet, folded
from popfem.runtime.errors import counted, suggest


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
_DARWIN_COUNTS = ("individualCount", "individual count", "organismQuantity", "organism quantity")
_NODES = 16  # for a catchability that changes while a trap is open; they follow two whole cycles to five digits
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
    clock: Clock | None = None,
) -> Samples:
    """The samples for a model with this many space dimensions on ``mesh``, perhaps ages, and perhaps a span of time."""
    table, sheet = _read(fit)
    named = {key: getattr(table, key) for key in _COLUMNS}
    applies = {"x": dimension > 0, "y": dimension > 1, "t": span is not None, "a": aged, "effort": True}
    applies |= {"since": applies["t"], "species": bool(species)}
    for key, heading in named.items():
        if heading and not applies[key]:
            lacking = "t" if key == "since" else key
            raise sheet.fault(
                None, f"this case has no {lacking}, so samples cannot have one. Remove fit.samples.{key}."
            )
        if applies[key] and not heading:
            named[key] = sheet.first_of(USUAL_HEADINGS[key], table.value)
    if table.value != fit.samples.value:
        named["effort"] = named["effort"] or sheet.first_of(["samplesizevalue"])
    if dimension and not named["x"]:
        sheet.column("x")

    lines, values = np.array([line for line, _ in sheet.rows]), _values(sheet, table, fit.noise)
    efforts = np.array(sheet.numbers(named["effort"])) if named["effort"] else np.ones(len(lines))
    unused = {"no value": np.isnan(values), "no effort": ~(np.abs(efforts) > 0) & (values == 0)}
    used = ~np.any(list(unused.values()), axis=0)

    def filled(heading: str, numbers: Any) -> np.ndarray:
        for line in lines[used & np.isnan(numbers)]:
            raise sheet.fault(line, f"the value in column '{heading}' is missing. Fill it in, or remove the row.")
        return np.asarray(numbers)[used]

    timing = SampleTimes(sheet, table, clock or agreed(None, {"fit.samples": table}))
    taken = timing.taken() if span else None
    times = filled(*taken) if taken else np.full(used.sum(), span[1] if span else 0.0)
    since = filled(named["since"], timing.of(named["since"], 0.0)) if named["since"] else None
    effort, points = filled(named["effort"], efforts), np.zeros((used.sum(), dimension))
    for axis, heading in enumerate(named[key] for key in "xy"[:dimension]):
        points[:, axis] = filled(heading, sheet.numbers(heading)) if heading else 0.0
    texts = np.array(sheet.texts(named["a"]))[used] if named["a"] else None
    warnings = _degrees_as_lengths(sheet, [named[key] for key in "xy"[:dimension]], points, mesh) if mesh else []
    if applies["y"] and not named["y"]:
        warnings.append(f"{sheet.path.name} has no column y, so every sample is at y = 0. Name one as fit.samples.y.")
    warnings += timing.warnings + ([] if species else _pooled(sheet, table, used))
    for lack, flags in unused.items():
        if flags.any():
            rows = counted(int(flags.sum()), "row")
            warnings.append(f"{sheet.path.name}: {rows} with {lack} left out, the first on line {lines[flags][0]}.")
    lines, values = lines[used], values[used]
    for line in lines[effort <= 0]:
        raise sheet.fault(line, "the effort must be positive. Remove the row if nothing was sampled.")
    warnings += _check_values(sheet, fit.noise, lines, values)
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


def _pooled(sheet: Sheet, table: SampleTable, used: np.ndarray) -> list[str]:
    """A warning if a case of one species has samples of several."""
    heading = sheet.first_of(USUAL_HEADINGS["species"], table.value)
    names = (
        list({folded(text): text for text in compress(sheet.texts(heading), used) if text}.values()) if heading else []
    )
    if len(names) < 2:
        return []
    return [
        f"{sheet.path.name}: the column '{heading}' names {len(names)} species, and all are taken for the one in this "
        f'case. To fit one, add where = {{ {heading} = "{names[0]}" }} to fit.samples.'
    ]


def _read(fit: Fit) -> tuple[SampleTable, Sheet]:
    """The rows, and their table with the column of values named. Without a ``value``, that may be Darwin Core's."""
    table = fit.samples
    if "value" not in table.model_fields_set and not table.has(table.value):
        usual = ("occurrenceStatus", "occurrence status") if fit.noise == "presence" else _DARWIN_COUNTS
        table = table.model_copy(update={"value": next(filter(table.has, usual), table.value)})
    return table, table.read([table.value, *filter(None, (getattr(table, key) for key in _COLUMNS))])


def observed_values(fit: Fit) -> np.ndarray:
    """The values of the rows that have one, which need no model to be read."""
    table, sheet = _read(fit)
    values = _values(sheet, table, fit.noise)
    return np.asarray(values[~np.isnan(values)])


def _values(sheet: Sheet, table: SampleTable, noise: str) -> np.ndarray:
    """Darwin Core often leaves the count of an absence empty."""
    values = np.array(_presences(sheet, table.value) if noise == "presence" else sheet.numbers(table.value))
    if table.value in _DARWIN_COUNTS and (status := sheet.first_of(["occurrencestatus"])):
        values[np.isnan(values) & [folded(text) == "absent" for text in sheet.texts(status)]] = 0
    return values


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
