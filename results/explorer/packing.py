"""Frames as the JSON that ``explorer.js`` reads.

All arrays lie in one deflated stream. Each holds the differences between successive whole numbers, with their lowest
bytes first, then their next bytes, and so on, which deflate far better than the numbers do.
"""

import base64
import json
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from popfem.results.explorer.frames import Frame, evenly
from popfem.results.explorer.thinning import STEPS, in_steps, thinned_line, thinned_map

MOST_BYTES = 2_400_000
_VALUES = 800_000  # in all the frames together; each takes about two bytes of the page
_VERTEX = 6  # a vertex with its triangles takes as many bytes as this many values
_MOST_FRAMES = 300  # of all subjects together, so that each frame keeps some detail
_FEWEST_VERTICES = 200
_MOST_BORDERS = 20_000  # pieces of the lines between habitats
_FINE_STEPS = 2**32 - 1  # along a graph, whose layers may be far thinner than anything that a map shows
_MISSING = 2**16 - 1  # the code of a value that is not finite
_KNEE = 1e-9  # of a frame's peak: the codes are evenly spaced in u below this, and in its logarithm above

type ToDegrees = Callable[[np.ndarray], np.ndarray]


class _Stream:
    """The arrays so far."""

    def __init__(self) -> None:
        self.content = bytearray()

    def add(self, numbers: np.ndarray, width: int) -> list[int]:
        """Append whole numbers of ``width`` bytes each, and return their start, count and width."""
        start, flat = len(self.content), numbers.ravel().astype(f"<u{width}")
        flat[1:] = flat[1:] - flat[:-1]
        self.content += flat.view(np.uint8).reshape(-1, width).T.tobytes()
        return [start, flat.size, width]


def packed(frames: Sequence[Frame], to_degrees: ToDegrees | None = None) -> str | None:
    """JSON of at most ``MOST_BYTES``, which is safe inside a script element; None if not even a sketch fits.

    ``to_degrees`` gives the longitudes and latitudes of points on a map.
    """
    for share in (1, 1 / 2, 1 / 4, 1 / 16):
        text = json.dumps(_described(frames, share, to_degrees), separators=(",", ":"), allow_nan=False)
        if len(text := text.replace("<", r"\u003c")) <= MOST_BYTES:
            return text
    return None


def _described(frames: Sequence[Frame], share: float, to_degrees: ToDegrees | None) -> dict[str, Any]:
    subjects: dict[str, list[Frame]] = {}
    for frame in frames:
        subjects.setdefault(frame.subject, []).append(frame)
    subjects = {name: evenly(own, max(int(share * _MOST_FRAMES / len(subjects)), 2)) for name, own in subjects.items()}
    groups = _by_mesh([frame for own in subjects.values() for frame in own])
    coded: dict[Frame, dict[str, Any]] = {}
    stream, meshes, left = _Stream(), [], share * _VALUES
    costs = [_VERTEX + len(group) for group in groups]
    for index, group in enumerate(groups):  # the small come first, and leave what they do not need to the others
        most = max(int(left / sum(costs[index:])), _FEWEST_VERTICES)
        mesh, kept = _mesh(group, most, _MOST_BORDERS // len(groups), stream)
        meshes.append(mesh)
        coded |= {frame: {"mesh": index, **_coded(frame.values.ravel()[kept], stream)} for frame in group}
        left -= costs[index] * len(kept)
    maps = [mesh for mesh in meshes if "triangles" in mesh]
    return {
        "meshes": meshes,
        "subjects": [
            {"name": name, "quantity": own[0].quantity, "axes": own[0].axes, "toScale": own[0].to_scale}
            | {"frames": [{"name": frame.name, **coded[frame]} for frame in own]}
            for name, own in subjects.items()
        ],
        "degrees": _graticule(maps, to_degrees) if maps and to_degrees else None,
        "stream": base64.b64encode(zlib.compress(stream.content, 1)).decode(),
    }


def _by_mesh(frames: list[Frame]) -> list[list[Frame]]:
    """The frames that share their points, with the smallest meshes first."""
    groups: list[list[Frame]] = []
    for frame in frames:
        for group in groups:
            if group[-1].points is frame.points or np.array_equal(group[-1].points, frame.points):
                group.append(frame)
                break
        else:
            groups.append([frame])
    return sorted(groups, key=lambda group: group[0].values.size)


def _mesh(group: list[Frame], most: int, most_borders: int, stream: _Stream) -> tuple[dict[str, Any], np.ndarray]:
    """The description of the mesh of these frames, and the indices of the points that it keeps."""
    points, borders = group[0].points.reshape(-1, group[0].points.shape[-1]), group[0].borders
    low, high = np.array([(column.min(), column.max()) for column in points.T]).T
    span = np.where(high > low, high - low, 1.0)
    mesh: dict[str, Any] = {"low": low.tolist(), "span": span.tolist()}
    if len(low) == 1:
        outline = thinned_line(group, most)
        mesh["points"] = [stream.add(np.rint((points[outline.kept] - low) / span * _FINE_STEPS), 4)]
        mesh["marks"] = np.unique(borders).tolist() if len(borders) <= min(most_borders, 50) else []
    else:
        steps = in_steps(points, low, span)
        outline = thinned_map(group, steps, most)
        mesh["points"] = [stream.add(column, 2) for column in steps[outline.kept].T]
        mesh["triangles"] = [stream.add(corner, 4) for corner in outline.triangles.T]
        if 0 < len(borders) <= most_borders:
            mesh["borders"] = [stream.add(column, 2) for column in in_steps(borders, low, span).reshape(-1, 2).T]
            mesh["borderPoints"] = borders.shape[1]
    return mesh | {"steps": STEPS if len(low) == 2 else _FINE_STEPS, "thinned": outline.is_thinned}, outline.kept


def _coded(values: np.ndarray, stream: _Stream) -> dict[str, Any]:
    """Codes that are evenly spaced in asinh(u / knee), so that a faint tail has as many digits as the peak."""
    is_finite = np.isfinite(values)
    values = values if is_finite.all() else np.where(is_finite, values, values[is_finite].max(initial=0))
    low, high = float(values.min()), float(values.max())
    knee = max(_KNEE * max(-low, high), 1e-300)
    first, last = np.arcsinh([low / knee, high / knee])
    codes = np.rint((np.arcsinh(values / knee) - first) * ((_MISSING - 1) / (last - first or 1)))
    codes = np.where(is_finite, np.clip(codes, 0, _MISSING - 1), _MISSING)
    return {"low": low, "high": high, "knee": knee, "codes": stream.add(codes, 2)}


def _graticule(maps: list[dict[str, Any]], to_degrees: ToDegrees, lines: int = 33) -> dict[str, Any] | None:
    """Longitudes and latitudes on a grid over the maps, and the decimals that interpolating between them keeps.

    None if it would not keep whole degrees, as round a pole.
    """
    low = np.min([mesh["low"] for mesh in maps], axis=0)
    high = np.max([np.add(mesh["low"], mesh["span"]) for mesh in maps], axis=0)
    grid = to_degrees(np.stack(np.meshgrid(*np.linspace(low, high, lines).T, indexing="ij"), axis=-1))
    if not np.isfinite(grid).all():
        return None
    middle = grid[lines // 2, lines // 2, 0]
    grid[..., 0] = (grid[..., 0] - middle + 180) % 360 - 180 + middle
    error = sum(np.abs(np.diff(grid, 2, axis=axis)).max() for axis in (0, 1)) / 8
    if (decimals := int(np.floor(-np.log10(max(error, 1e-5))))) < 0:
        return None
    return {"low": low.tolist(), "span": (high - low).tolist(), "decimals": decimals, "grid": grid.round(6).tolist()}
