"""Writes a Gmsh file and a map for ``steady.py`` into the folder that is named. Each has an area of about 800."""

import sys
from pathlib import Path

import gmsh
import numpy as np
import shapely


def write_field(path: Path) -> None:
    """The rectangle of ``invasion.toml`` in half a million triangles, which follow its habitats and its gate."""
    gmsh.initialize()
    occ = gmsh.model.occ
    halves = [(2, occ.addRectangle(left, 0, 0, 20, 20)) for left in (0, 20)]
    occ.fragment(halves, [(0, occ.addPoint(x, 20, 0)) for x in (15, 25)])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.061)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def write_island(path: Path) -> None:
    """A coast of 6,000 points, with inlets at every scale."""
    turn = np.linspace(0, 2 * np.pi, 6000, endpoint=False)
    radius = 16 + sum(2 / k * np.sin(k * turn + k * k) for k in 1 + 2 ** np.arange(1, 10))
    path.write_text(shapely.to_geojson(shapely.Polygon(np.c_[20 + radius * np.cos(turn), 10 + radius * np.sin(turn)])))


if __name__ == "__main__":
    write_field(Path(sys.argv[1], "field.msh"))
    write_island(Path(sys.argv[1], "island.geojson"))
