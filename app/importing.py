"""A first case for a user's raster or map, with a habitat for each of its classes."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from popfem.app.editing import edited
from popfem.app.folder import RASTERS
from popfem.app.work import Source
from popfem.cases.map_files import read_layer
from popfem.cases.numerals import spelled

_MOST_CLASSES = 60  # a raster with more values is no land cover
_TEXT = """# The rates are placeholders, to be replaced by those of your species. A habitat's own rates come first.
model = "dispersal"
labels = { time = "year" }
"""


def starting_case(path: Path, units: str, crs: str, classes_in: str) -> str:
    """Its text, to be saved beside the file. ``classes_in`` is a map's property; by default the likeliest."""
    file = {"file": path.name} | ({"crs": crs} if crs else {})
    if is_raster := _is_raster(path):
        tables = {"raster": {"cover": file}, "mesh": {"raster": "cover", "units": units}}
    else:
        by = classes_in or _likeliest_property(path)
        tables = {"mesh": file | {"units": units} | ({"habitat_by": by} if by else {})}
    text = edited(_TEXT, [(("title",), path.stem), *(((name,), table) for name, table in tables.items())])
    case: Any = Source(text, path).load({"rates.diffusion": 1})
    if is_raster:
        habitats = {f"class {spelled(code)}": {"where": f"cover == {spelled(code)}"} for code in _codes(case)}
    else:
        habitats = {name: {} for name in dict.fromkeys(case.mesh.land.classes) if name}
    rates = {
        "diffusion": float(f"{(case.mesh.extent[0] / 20) ** 2:.1g}"),
        "growth": 1,
        "capacity": 10,
        "mortality": 0.2,
    }
    return edited(text, [(("rates",), rates), *([(("habitat",), habitats)] if len(habitats) > 1 else [])])


def _is_raster(path: Path) -> bool:
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(RASTERS) for name in archive.namelist())
    return path.suffix.lower() in RASTERS


def _codes(case: Any) -> list[float]:
    """The classes of the raster; none if it holds measurements."""
    found = np.zeros(0)
    for tile in case.rasters["cover"].tiles.each():
        found = np.union1d(found, tile[np.isfinite(tile)])
        if len(found) > _MOST_CLASSES or (found % 1).any():
            return []
    return list(found.tolist())


def _likeliest_property(path: Path) -> str | None:
    """The one with the fewest values that tells features apart, and with words rather than numbers."""
    columns = read_layer(path, None).columns
    counts = {name: len({*map(str, values)}) for name, values in columns.items()}
    likely = [name for name, count in counts.items() if 1 < count <= _MOST_CLASSES]
    return min(likely, key=lambda name: (not isinstance(columns[name][0], str), counts[name]), default=None)
