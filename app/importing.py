"""A first case for a user's raster or map, with a habitat for each of its classes."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from popfem.app.editing import Change, edited
from popfem.app.folder import RASTERS
from popfem.app.work import Source
from popfem.cases.map_files import read_layer
from popfem.cases.numerals import is_number, spelled

_MOST_CLASSES = 60  # a raster with more values is no land cover
_RATES = {"diffusion": 1, "growth": 1, "capacity": 10, "mortality": 0.2}
_TEXT = """# The rates are placeholders, to be replaced by those of your species. A habitat's own rates come first.
model = "dispersal"
labels = { time = "year" }
"""


def starting_case(path: Path, units: str, given: dict[str, str]) -> str:
    """Its text, to be saved beside the file. Keys that are ``given`` go into the table that names the file.

    Without habitat_by, the classes of a map are those of its likeliest property.
    """
    is_raster, file = _is_raster(path), {"file": path.name} | given
    tables = {"raster": {"cover": file}, "mesh": {"raster": "cover"}} if is_raster else {"mesh": file}
    changes: list[Change] = [
        ((name,), table) for name, table in {"title": path.stem, **tables, "rates": _RATES}.items()
    ]
    text = edited(_TEXT, [*changes, (("mesh", "units"), units)])
    case: Any = Source(text, path).load()
    habitats: dict[str, Any] = {}
    if is_raster:
        habitats = {f"class {spelled(code)}": {"where": f"cover == {spelled(code)}"} for code in _codes(case)}
    elif by := given.get("habitat_by") or _likeliest_property(read_layer(path, given.get("map_layer")).columns):
        case = Source(text := edited(text, [(("mesh", "habitat_by"), by)]), path).load()
        habitats = {name: {} for name in case.mesh.land.classes if name}
    diffusion = float(f"{(case.mesh.extent[0] / 20) ** 2:.1g}")
    return edited(text, [(("rates", "diffusion"), diffusion), (("habitat",), habitats if len(habitats) > 1 else None)])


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


def _likeliest_property(columns: dict[str, list[Any]]) -> str | None:
    """The one with the fewest values that tells features apart, and with words rather than numbers."""
    counts = {name: len({*map(str, values)}) for name, values in columns.items()}
    likely = [name for name, count in counts.items() if 1 < count <= _MOST_CLASSES]
    return min(likely, key=lambda name: (is_number(str(columns[name][0])), counts[name]), default=None)
