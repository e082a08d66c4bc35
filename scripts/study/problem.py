"""What a problem of the study and its true answer consist of."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import popfem

type Table = dict[str, Any]

LETHAL = {"rest": {"u": 0}}
_FOLDER = tempfile.TemporaryDirectory()


@dataclass(frozen=True)
class Answer:
    """The true figures of a problem. `error` bounds the relative error of each of them."""

    total: float | None = None
    probes: Sequence[float] | np.ndarray = ()
    growth_rate: float | None = None
    error: float = 1e-12
    more: Mapping[str, float] = field(default_factory=dict)  # any others, by their dotted keys


@dataclass(frozen=True)
class Problem:
    """A case that leaves all resolution open, dotted settings that are too coarse for it, and its true answer."""

    name: str
    case: Table
    coarse: Table
    truth: Callable[[], Answer]
    #: The summary, given the case and any settings.
    ask: Callable[[Table, Table | None], Table] = lambda case, settings: popfem.run(case, settings).summary


def draw(random: np.random.Generator, low: float, high: float) -> float:
    """A number of three digits, whose logarithm is uniform."""
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")


def written(text: str, ending: str) -> str:
    """The path of a file with this text, which lasts as long as the program."""
    handle, path = tempfile.mkstemp(ending, dir=_FOLDER.name)
    with os.fdopen(handle, "w") as file:
        file.write(text)
    return path


def interval(low: float, high: float) -> Table:
    """The mesh table of an interval."""
    return {"shape": "interval", "x": [low, high]}


def rectangle(x: list[float], y: list[float]) -> Table:
    """The mesh table of a rectangle."""
    return {"shape": "rectangle", "x": x, "y": y}


def dispersal(mesh: Table, rates: Table, probes: list[Any], **tables: Any) -> Table:
    """A dispersal case."""
    return {"model": "dispersal", "mesh": mesh, "rates": rates, "output": {"probes": probes}, **tables}


def extrapolated(solve: Callable[[int], Answer], cells: int) -> Answer:
    """Richardson's extrapolation of a second-order method from 1, 2 and 4 times `cells`.

    The finer pair gives the answer. Its distance from the coarser pair's, which is several times its error, gives the
    bound, to which the error that `solve` itself declares is added.
    """
    answers = [solve(cells * factor) for factor in (1, 2, 4)]
    last = answers[-1]
    rated = last.growth_rate is not None
    levels = np.array([[one.total, *one.probes, *([one.growth_rate] if rated else [])] for one in answers])
    rough, best = (4 * levels[1:] - levels[:-1]) / 3
    error = float(np.max(np.abs(rough / best - 1))) + last.error
    return Answer(best[0], best[1 : 1 + len(last.probes)], best[-1] if rated else None, error)
