"""The coordinate system of a NetCDF variable, and the unit of its axes."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from popfem.cases.projection import map_library
from popfem.cases.rasters.netcdf.attributes import numbers_of, text_of

_LENGTHS = {r"m|met(er|re)s?": 1.0, r"km|kilomet(er|re)s?": 1000.0, r"cm|centimet(er|re)s?": 0.01}
_LENGTHS |= {r"(international_?)?(ft|foot|feet)": 0.3048, r"us_?(survey_?)?(ft|foot|feet)|(ft|foot)_?us": 1200 / 3937}
_ANGLES = {r"rad(ian)?s?": 1.0, r"(micro|u)rad(ian)?s?": 1e-6}
_WRITTEN = ("crs_wkt", "spatial_ref", "esri_pe_string", "wkt")
_PROJ = re.compile(r"proj_?4?_?(string|params|text|str)?|projection|crs", re.IGNORECASE)
_FARTHEST_ORIGIN = 1e8  # metres: a false easting that would be larger was given in metres, whatever the axes have


def mapping_of(file: Any, variable: Any) -> Any:
    """The variable that its ``grid_mapping`` names; or else the file's only one that describes a projection."""
    if named := text_of(variable, "grid_mapping").split(":")[0]:
        return file.variables.get(named)
    found = [
        one for one in file.variables.values() if {"grid_mapping_name", *_WRITTEN} & {*one.ncattrs()} and one.size < 2
    ]
    return found[0] if len(found) == 1 else None


def metres_in(units: str, mapping: Any) -> float | None:
    """The length of an axis' unit, such as "km", "1000 m" or a satellite's "rad"; None if it is no length."""
    found = re.fullmatch(r"([\d.]+(?:e[-+]?\d+)?)?[ *]*(.*?)(_?(east|north))?", units.lower())
    assert found
    heights = numbers_of(mapping, "perspective_point_height")
    known = _LENGTHS | {pattern: size * float(height) for height in heights for pattern, size in _ANGLES.items()}
    sizes = [size for pattern, size in known.items() if re.fullmatch(pattern, re.sub(r"[ -]", "_", found[2]))]
    with suppress(ValueError):
        return float(found[1] or 1) * sizes[0] if sizes else None
    return None


def own_system(file: Any, variable: Any, mapping: Any, metres: float) -> str | None:
    """The system that a file describes, whose axes are in units of so many ``metres``.

    WKT comes first, then CF's parameters if they give the figure of the Earth, and then any PROJ string or EPSG code.
    """
    if written := next(filter(None, (text_of(mapping, key) for key in _WRITTEN)), None):
        return written
    given = {key: _plain(mapping, key) for key in (mapping.ncattrs() if mapping is not None else ())}
    owners = [one for one in (mapping, variable, file) if one is not None]
    texts = [text_of(one, key) for one in owners for key in one.ncattrs() if _PROJ.fullmatch(key)]
    codes = [f"EPSG:{int(code)}" for key in ("epsg_code", "EPSG_code", "epsg") for code in numbers_of(mapping, key)]
    other = next((text for text in [*texts, *codes] if re.search(r"(?i)proj=|epsg:\d", text)), None)
    has_figure = {"earth_radius", "semi_major_axis", "horizontal_datum_name"} & {*given}
    if other and not (has_figure or given.get("grid_mapping_name") == "rotated_latitude_longitude"):
        return other
    if "semi_major_axis" in given and not (given.get("semi_minor_axis") or given.get("inverse_flattening")):
        given = {key: value for key, value in given.items() if key not in ("semi_minor_axis", "inverse_flattening")}
        given["earth_radius"] = given.pop("semi_major_axis")
    pyproj = map_library("pyproj")
    try:
        for key in given.keys() & {"earth_radius", "semi_major_axis", "semi_minor_axis"}:
            given[key] *= 1000 if given[key] < 1e4 else 1
        origin = {key: given[key] * metres for key in given.keys() & {"false_easting", "false_northing"}}
        given |= origin if all(abs(one) < _FARTHEST_ORIGIN for one in origin.values()) else {}
        return str(pyproj.CRS.from_cf(given).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        return other


def _plain(mapping: Any, key: str) -> Any:
    """An attribute as pyproj takes it: text, a number or a list of numbers."""
    if re.search(r"[a-df-zA-DF-Z]", text_of(mapping, key)) or not len(numbers := numbers_of(mapping, key)):
        return text_of(mapping, key)
    return np.squeeze(numbers.astype(str).astype(float)).tolist()
