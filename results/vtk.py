"""VTK's files, with raw binary arrays: as text, a million unknowns would take longer to write than to solve for."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

type Sections = Mapping[str, Mapping[str, np.ndarray]]  # such as Points or CellData, and their arrays by name

_TYPES = {"f8": "Float64", "i4": "Int32", "i8": "Int64", "u1": "UInt8"}
_OPENING = '<?xml version="1.0"?>\n<VTKFile type="{}" version="2.2" byte_order="LittleEndian" header_type="UInt64">'


def _attributes(name: str, array: np.ndarray) -> str:
    kind, components = _TYPES[array.dtype.str[1:]], array.shape[1] if array.ndim > 1 else 1
    return f'type="{kind}" Name="{name}" NumberOfComponents="{components}"'


def write_piece(path: Path, sections: Sections) -> None:
    """One rank's part of an unstructured grid."""
    sizes = f'NumberOfPoints="{len(sections["Points"]["points"])}" NumberOfCells="{len(sections["Cells"]["types"])}"'
    lines, offset = [_OPENING.format("UnstructuredGrid"), f"<UnstructuredGrid><Piece {sizes}>"], 0
    for section, arrays in sections.items():
        lines.append(f"<{section}>")
        for name, array in arrays.items():
            lines.append(f'<DataArray {_attributes(name, array)} format="appended" offset="{offset}"/>')
            offset += 8 + array.nbytes
        lines.append(f"</{section}>")
    with path.open("wb") as file:
        file.write("\n".join([*lines, '</Piece></UnstructuredGrid><AppendedData encoding="raw">_']).encode())
        for array in (array for arrays in sections.values() for array in arrays.values()):
            file.write(array.nbytes.to_bytes(8, "little") + array.astype(array.dtype.newbyteorder("<")).tobytes())
        file.write(b"\n</AppendedData></VTKFile>\n")


def write_whole(path: Path, sections: Sections, pieces: list[str]) -> None:
    """The file that joins the pieces."""
    lines = [_OPENING.format("PUnstructuredGrid"), '<PUnstructuredGrid GhostLevel="0">']
    for section in ("Points", "PointData", "CellData"):
        arrays = (f"<PDataArray {_attributes(name, array)}/>" for name, array in sections[section].items())
        lines += [f"<P{section}>", *arrays, f"</P{section}>"]
    path.write_text(
        "\n".join([*lines, *(f'<Piece Source="{piece}"/>' for piece in pieces), "</PUnstructuredGrid></VTKFile>\n"])
    )


def write_series(path: Path, files: Mapping[float, str]) -> None:
    """The file that lists a grid for each time."""
    entries = (f'<DataSet timestep="{time!r}" part="0" file="{file}"/>' for time, file in files.items())
    path.write_text("\n".join([_OPENING.format("Collection"), "<Collection>", *entries, "</Collection></VTKFile>\n"]))


def write_rectilinear(path: Path, x: list[float], y: list[float], u: np.ndarray) -> None:
    """Values with a row for each y, in the legacy format."""
    with path.open("wb") as file:

        def block(heading: str, numbers: object) -> None:
            file.write(f"{heading}\n".encode() + np.asarray(numbers, dtype=">f8").tobytes() + b"\n")

        file.write(b"# vtk DataFile Version 3.0\nu\nBINARY\nDATASET RECTILINEAR_GRID\n")
        file.write(f"DIMENSIONS {len(x)} {len(y)} 1\n".encode())
        for name, axis in (("X", x), ("Y", y), ("Z", [0.0])):
            block(f"{name}_COORDINATES {len(axis)} double", axis)
        block(f"POINT_DATA {u.size}\nSCALARS u double\nLOOKUP_TABLE default", u)
