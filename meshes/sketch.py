"""Drawing in Gmsh's OpenCASCADE kernel."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import shapely

from popfem.meshes.outlines import Outlines

type Entities = list[tuple[int, int]]


@dataclass(frozen=True)
class Sketch:
    """Draws in Gmsh at unit size: its tolerances are absolute, and a case may use any units.

    Gmsh's Boolean operations take a time that grows with the square of the number of faces. A ``mosaic`` of very
    many is drawn with its sides shared from the start, and only the faces that a tool comes near are operated on.
    """

    gmsh: Any
    origin: np.ndarray
    scale: float
    mosaic: bool = False

    @property
    def occ(self) -> Any:
        return self.gmsh.model.occ

    def drawn(self, point: Any) -> tuple[float, ...]:
        return (*((np.asarray(point) - self.origin) / self.scale), 0.0)

    def point(self, point: Any) -> int:
        return int(self.occ.addPoint(*self.drawn(point)))

    def segment(self, start: Any, end: Any) -> int:
        return int(self.occ.addLine(self.point(start), self.point(end)))

    def polygon(self, corners: Any) -> int:
        points = [self.point(corner) for corner in corners]
        sides = [self.occ.addLine(points[i - 1], points[i]) for i in range(len(points))]
        return int(self.occ.addPlaneSurface([self.occ.addCurveLoop(sides)]))

    def coverage(self, land: Outlines) -> Entities:
        """Polygons with their common sides merged, so that their cells join."""
        if self.mosaic:
            return self._with_shared_sides(shapely.get_parts(list(land.areas.values())))
        faces: Entities = []
        for part in shapely.get_parts(list(land.areas.values())):
            # Holes are cut out: one given as an inner loop of the wrong sense would be filled again later.
            outer, *holes = [(2, self.polygon(ring.coords[:-1])) for ring in shapely.get_rings(part)]
            faces += self.occ.cut([outer], holes)[0] if holes else [outer]
        return list(self.occ.fragment(faces[:1], faces[1:])[0]) if len(faces) > 1 else faces

    def _with_shared_sides(self, polygons: np.ndarray) -> Entities:
        point = cache(self.point)
        line = cache(lambda start, end: self.occ.addLine(point(start), point(end)))

        def loop(corners: Any) -> int:
            return int(
                self.occ.addCurveLoop([line(a, b) if a < b else -line(b, a) for a, b in itertools.pairwise(corners)])
            )

        def face(polygon: Any) -> int:  # all its loops must have one sense
            rings = [polygon.exterior, *polygon.interiors]
            return int(self.occ.addPlaneSurface([loop(ring.coords[:: 1 if ring.is_ccw else -1]) for ring in rings]))

        return [(2, face(polygon)) for polygon in polygons]

    def operated(self, operation: Callable[..., Any], faces: Entities, tools: Entities) -> Entities:
        """The faces after a Boolean operation, such as ``occ.cut``, with these tools."""
        if not self.mosaic:
            return list(operation(faces, tools)[0])
        self.occ.synchronize()
        along = np.linspace(0, 1, 200)
        shapes = [
            shapely.LineString((self.on_curve(tag, along) - self.origin) / self.scale)
            if kind == 1
            else self._box(kind, tag)
            for kind, tag in tools
        ]
        boxes = shapely.STRtree([self._box(*face) for face in faces])
        near = [faces[index] for index in np.unique(boxes.query(shapes, "dwithin", 1e-3)[1])]
        made = [one for one in operation(near, tools, removeObject=False)[0] if one[0] == 2] if near else []
        self.occ.remove(sorted({*near} - {*made}))
        return sorted({*faces} - {*near} | {*made})

    def _box(self, kind: int, tag: int) -> shapely.Polygon:
        left, bottom, _, right, top, _ = self.occ.getBoundingBox(kind, tag)
        return shapely.box(left, bottom, right, top)

    def circle(self, centre: Any, radius: float, angle: float = 2 * math.pi) -> int:
        return int(self.occ.addCircle(*self.drawn(centre), radius / self.scale, angle1=0, angle2=angle))

    def disc(self, centre: Any, radius: float) -> int:
        return int(self.occ.addPlaneSurface([self.occ.addCurveLoop([self.circle(centre, radius)])]))

    def on_curve(self, curve: int, fractions: np.ndarray) -> np.ndarray:
        (start,), (end,) = self.gmsh.model.getParametrizationBounds(1, curve)
        found = self.gmsh.model.getValue(1, curve, start + fractions * (end - start))
        return np.asarray(self.origin + self.scale * found.reshape(-1, 3)[:, :2])
