"""The placemarks of a KML file, read as data: no link in it is followed."""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import shapely

from popfem.cases.numerals import number_in
from popfem.cases.text import read_xml
from popfem.runtime.errors import InputError


def placemarks(path: Path) -> tuple[list[Any], list[dict[str, Any]]]:
    """The shape of each, in longitude and latitude, and its properties: Name, Description, Folder and its own data."""
    root = read_xml(path)
    folders = {mark: one.findtext("name") for one in root.iter("Folder") for mark in one.iter("Placemark")}
    shapes, properties = [], []
    for number, mark in enumerate(root.iter("Placemark"), start=1):
        try:
            parts = [_polygon(one) for one in mark.iter("Polygon")]
            parts += [shapely.LineString(_points(one)) for one in mark.iter("LineString")]
            parts += [shapely.Point(_points(one)[0]) for one in mark.iter("Point")]
        except (ValueError, IndexError, shapely.errors.ShapelyError):
            raise InputError(f"{path.name}, placemark {number}: its coordinates cannot be read. Mend them.") from None
        shapes.append(shapely.GeometryCollection(parts) if parts else None)
        own = {one.get("name", ""): one.findtext("value") for one in mark.iter("Data")}
        own |= {one.get("name", ""): one.text for one in mark.iter("SimpleData")}
        name = mark.findtext("name")
        usual = {"Name": name, "name": name, "Description": mark.findtext("description"), "Folder": folders.get(mark)}
        properties.append(usual | {key: _typed(text) for key, text in own.items()})
    return shapes, properties


def _typed(text: str | None) -> str | float | None:
    """A decimal number as such, so that the class 3.0 is called 3. A code such as 007 stays text."""
    return number_in(text, ".") if text and re.fullmatch(r"-?\d+\.\d+", text) else text


def _points(element: Element) -> list[tuple[float, float]]:
    text = re.sub(r"\s*,\s*", ",", element.findtext(".//coordinates", ""))
    return [(float(parts[0]), float(parts[1])) for parts in (point.split(",") for point in text.split())]


def _polygon(element: Element) -> shapely.Polygon:
    (shell,) = map(_points, element.findall("outerBoundaryIs/LinearRing"))
    return shapely.Polygon(shell, [_points(ring) for ring in element.findall("innerBoundaryIs/LinearRing")])
