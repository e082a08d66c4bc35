"""Every problem of the study, by subject, in two halves.

The constants of the estimates are fixed on the first half. The second is drawn with other seeds, and is only reported.
"""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from study import (
    ages,
    ages_in_space,
    barriers,
    communities,
    episodes,
    fronts,
    life_courses,
    questions,
    ranges,
    rhythms,
    steady_line,
    steady_shapes,
    steady_sources,
)
from study.problem import Problem

_FIXED = {
    "Steady dispersal": (*steady_line.PROBLEMS, *steady_sources.PROBLEMS, *steady_shapes.PROBLEMS),
    "Dispersal in time": (*fronts.PROBLEMS, *episodes.PROBLEMS),
    "Ages": ages.PROBLEMS,
    "Ages and space": ages_in_space.PROBLEMS,
}
_DRAWN = {
    "Barriers and rasters": barriers.FAMILIES,
    "Species": communities.FAMILIES,
    "Seasons": rhythms.FAMILIES,
    "Spread": ranges.FAMILIES,
    "Lives": life_courses.FAMILIES,
    "Thresholds, branches and fits": questions.FAMILIES,
}
_SEEDS = {"tuning": (0,), "blind": (1, 2)}
HALVES = tuple(_SEEDS)


def problems_of(half: str) -> dict[str, Sequence[Problem]]:
    """Those of one half, by subject."""
    found: dict[str, Sequence[Problem]] = dict(_FIXED) if half == "tuning" else {}
    for subject, families in _DRAWN.items():
        drawn = [
            (seed, family(np.random.default_rng([seed, zlib.crc32(family.__name__.encode())])))
            for family in families
            for seed in _SEEDS[half]
        ]
        found[subject] = [replace(problem, name=f"{problem.name}-{seed}") for seed, problem in drawn]
    return found
