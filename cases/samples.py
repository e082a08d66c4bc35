"""Field samples, read from the table that ``[fit]`` names."""

import re
from dataclasses import dataclass, field

import numpy as np

from popfem.cases.fitting import Fit
from popfem.cases.geometry import MeshTable
from popfem.cases.groups import in_one_unit, parse_label
from popfem.cases.sheets import Sheet, folded
from popfem.runtime.errors import counted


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


_OTHER_NAMES = {
    "x": ("lon", "long", "longitude", "easting"),
    "y": ("lat", "latitude", "northing"),
    "t": ("time",),
    "a": ("age",),
}
_IN_DEGREES = re.compile(r"(?<![a-z])(lon|long|lng|lat)(?![a-z])|longitud|latitud")


def read_samples(
    fit: Fit, dimension: int, aged: bool, span: tuple[float, float] | None, mesh: MeshTable | None = None
) -> Samples:
    """The samples for a model with this many space dimensions on ``mesh``, perhaps ages, and perhaps a span of time."""
    table = fit.samples
    named = {key: getattr(table, key) for key in ("x", "y", "t", "a", "effort")}
    sheet = table.read([table.value, *filter(None, named.values())])
    applies = {"x": dimension > 0, "y": dimension > 1, "t": span is not None, "a": aged, "effort": True}
    present = {folded(heading): heading for heading in sheet.headings if heading != table.value}
    for key, heading in named.items():
        if heading and not applies[key]:
            raise sheet.fault(None, f"this case has no {key}, so samples cannot have one. Remove fit.samples.{key}.")
        if applies[key] and not heading:
            named[key] = next((present[name] for name in (key, *_OTHER_NAMES.get(key, ())) if name in present), None)
    if dimension and not named["x"]:
        sheet.column("x")

    lines, values = np.array([line for line, _ in sheet.rows]), np.array(sheet.numbers(table.value))
    used = ~np.isnan(values)

    def column(key: str, default: float) -> np.ndarray:
        numbers = np.array(sheet.numbers(named[key])) if named[key] else np.full(len(lines), default)
        for line in lines[used & np.isnan(numbers)]:
            raise sheet.fault(line, f"the value in column '{named[key]}' is missing. Fill it in, or remove the row.")
        return np.asarray(numbers[used])

    effort, times = column("effort", 1.0), column("t", span[1] if span else 0.0)
    points = np.array([column(key, 0.0) for key in "xy"[:dimension]]).reshape(dimension, used.sum()).T
    texts = np.array(sheet.texts(named["a"]))[used] if named["a"] else None
    warnings = _degrees_as_lengths(sheet, [named[key] for key in "xy"[:dimension]], points, mesh) if mesh else []
    if applies["y"] and not named["y"]:
        warnings.append(f"{sheet.path.name} has no column y, so every sample is at y = 0. Name one as fit.samples.y.")
    if not used.all():
        warnings.append(
            f"{sheet.path.name}: {counted(int(np.sum(~used)), 'row')} with no value left out, the "
            f"first on line {lines[~used][0]}."
        )
    lines, values = lines[used], values[used]
    for line in lines[effort <= 0]:
        raise sheet.fault(line, "the effort must be positive. Remove the row if nothing was sampled.")
    for line in lines[values < 0] if fit.noise == "poisson" else ():
        raise sheet.fault(line, 'a count cannot be negative. Correct it, or use noise = "gaussian".')
    for line, time in zip(lines, times, strict=True):
        if span and not span[0] <= time <= span[1]:
            raise sheet.fault(line, f"t = {time:g} is outside the run, from {span[0]:g} to {span[1]:g}. Change [time].")
    if len(values) < len(fit.parameters) or not values.any():
        raise sheet.fault(
            None,
            f"too few samples to fit: {len(values)}, of which {np.count_nonzero(values)} not zero. Add more.",
        )
    if fit.noise == "poisson" and np.any(values % 1):
        warnings.append("Poisson noise is for whole counts, and some samples are not. Give counts with their effort.")
    ages = np.tile([0, np.inf], (len(values), 1)) if texts is None else _age_spans(sheet, lines, texts)
    return Samples(sheet, lines, values, effort, times, points, ages, [*sheet.warnings, *warnings])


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
