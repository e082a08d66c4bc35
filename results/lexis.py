"""The density over time and age: a Lexis diagram, on which cohorts run diagonally."""

import math

import numpy as np

from popfem.cases.age import AgeCase
from popfem.problems.structured.alone.history import History
from popfem.results.explorer.frames import MOST_TIMES, Frame, evenly

_SAMPLES = 30_000  # in the triangles of either kind, all together
_MOST_TIMES, _MOST_DIVISIONS = 800, 8
_INSIDE = 2e-4  # of a triangle: how far its samples move inwards, as the density may jump between triangles

type Samples = tuple[np.ndarray, np.ndarray, np.ndarray]  # the reference points, points and values of a Frame


def lexis_frame(subject: str, history: History, case: AgeCase) -> Frame:
    """A map of a history, up to a little beyond the oldest age that anyone has."""
    if history.steps:
        width = case.age.max / history.cells
        peaks = np.abs(_in_triangles(history, history.cells, width, 1)[2]).reshape(-1, history.cells, 8).max(axis=2)
        held = np.flatnonzero((peaks > 1e-14 * peaks.max(axis=1, keepdims=True)).any(axis=0))
        cells = min(math.ceil(1.1 * (held.max(initial=0) + 1)), history.cells)
        count = len(history.steps)
        divisions = np.clip(min(math.sqrt(_SAMPLES / (cells * count)), _MOST_TIMES / count), 1, _MOST_DIVISIONS)
        samples = _in_triangles(history, cells, width, int(divisions))
    else:
        samples = _on_grid(history)
    return Frame(subject, "", *samples, case.units.by_age, (case.agreed_clock.words, case.units.age_axis), False)


def _in_triangles(history: History, cells: int, width: float, divisions: int) -> Samples:
    """Those of the two triangles that each age cell has in each step.

    The cohort on the diagonal divides them, and the density is smooth in each. So no sample is joined to another
    across the edge of a cohort or across an event. A short step cuts the triangles off.
    """
    even = np.linspace(0, 1, divisions + 1)
    inner, nodes = even.clip(_INSIDE, 1 - _INSIDE), width * np.arange(cells)[:, None, None]

    def ages(elapsed: float, shares: np.ndarray) -> np.ndarray:
        return np.asarray(nodes + np.stack([elapsed * shares, elapsed + (width - elapsed) * shares]))

    points, values = [], []
    for began, ended, density in history.steps:
        length = ended - began
        points.append([np.stack(np.broadcast_arrays(began + one, ages(one, even)), axis=-1) for one in length * even])
        values.append([density(began + one, ages(one, inner).ravel()).reshape(cells, 2, -1) for one in length * inner])
    reference = np.stack(np.meshgrid(even, even, indexing="ij"), axis=-1).reshape(-1, 2)
    return (
        reference,
        np.moveaxis(np.array(points), 1, 3).reshape(-1, len(reference), 2),
        np.moveaxis(np.array(values), 1, 3).reshape(-1, len(reference)),
    )


def _on_grid(history: History) -> Samples:
    """The same for the rectangles between the samples that any history has."""
    square, times = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]), evenly(list(history.surface), 2 * MOST_TIMES - 1)
    ages, values = history.surface_ages, np.array([history.surface[time] for time in times])
    i, j = np.indices([len(times) - 1, len(ages) - 1]).reshape(2, -1, 1) + square.T[:, None]
    return square.astype(float), np.stack([np.array(times)[i], ages[j]], axis=-1), values[i, j]
