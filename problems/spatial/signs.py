"""What a negative density means: a numerical undershoot, or a true part of the solution.

Every function is collective.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from popfem.cases.fields import entries_of
from popfem.cases.formulas import Formula
from popfem.meshes.domain import Domain
from popfem.problems.scope import Scope
from popfem.problems.spatial.tensors import diffusion_tensors, least_eigenvalue
from popfem.runtime.parallel import anywhere, together
from popfem.runtime.thresholds import TRACE

_OTHERS = (TRACE**2, 1.0, 1 / TRACE**0.5)  # densities of the other species at which a supply is tried
_PLACES, _PLACES_OF_A_FUNCTION = 2000, 8  # UFL evaluates a Python function point by point, which is slow


def _some(points: np.ndarray, rate: Any) -> np.ndarray:
    by_formula = all(isinstance(entry, Formula) for _, entry in entries_of(rate))
    return points[:: 1 + len(points) // (_PLACES if by_formula else _PLACES_OF_A_FUNCTION)]


def stays_positive(
    supplies: Iterable[tuple[str, Any, np.ndarray]], scope: Scope, times: np.ndarray, own: str = "u"
) -> bool:
    """Whether the true density cannot turn negative, because nothing starts below zero or removes from an empty place.

    ``supplies`` are the start, the sources and the edge values, each with its key and points at which it holds.
    ``own`` is the name of the species.
    """

    def removes() -> bool:
        for (key, rate, points), other in product(supplies, _OTHERS if scope.species else [0.0]):
            densities = dict.fromkeys(scope.species, other) | dict.fromkeys(("u", own), TRACE**2)
            values = np.nan_to_num(scope.numbers(key, rate, _some(points, rate), **densities, t=times[:, None]))
            if (values < -(TRACE**0.5) - 1e-12 * np.abs(values).max(initial=0)).any():
                return True
        return False

    return not anywhere(together(removes))


def needs_magnitude(
    key: str, rate: Any, domain: Domain, scope: Scope, times: np.ndarray, names: Sequence[str] = ("u",)
) -> bool:
    """Whether an undershoot would make any part of a rate undefined, or a diffusion negative, at any of these times.

    Each part of a formula is tried on its own, so that it is found even in a branch of where() that is seldom taken.
    ``names`` are those of the density that undershoots.
    """
    points = _some(domain.nodes[:: 1 + len(domain.cells) // _PLACES].mean(axis=1), rate)
    parts = [
        part for _, entry in entries_of(rate) for part in getattr(entry, "parts", [entry]) if {*names} & part.names
    ]
    times = times if any("t" in scope.names("", part) for part in parts) else times[:1]

    def sound(u: float, time: float) -> np.ndarray:
        given = {"u": 1.0, **dict.fromkeys(names, u), "t": time}
        flags = [np.isfinite(scope.numbers(key, part, points, **given)).ravel() for part in parts]
        if key.endswith("diffusion"):
            flags.append(least_eigenvalue(diffusion_tensors(scope, key, rate, points, **given)) >= 0)
        return np.concatenate(flags)

    return anywhere(together(lambda: [(sound(TRACE, time) & ~sound(-TRACE, time)).any() for time in times]))
