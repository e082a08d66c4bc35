"""Step doubling, for what is found with steps in time of its own: a cycle, or Floquet's growth rate."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

_OF_GAP = 0.2  # of the gap to steps twice as long: the error. Fourth order gives 1/15, and stiffness makes it more
_MOST_HALVINGS = 5


def halvings[P](steps: P, halved: Callable[[P], P]) -> Iterator[P]:
    """These steps, and then each of their halvings that is worth trying."""
    return itertools.accumulate(range(_MOST_HALVINGS), lambda last, _: halved(last), initial=steps)


def refined[P, T](
    levels: Iterable[P], solve: Callable[[P], T], gap: Callable[[T, T], float], allowed: Callable[[T], float]
) -> tuple[T, float]:
    """The answer at the first level whose error is ``allowed``, or else at the last; and that error.

    Each level has steps half as long as the one before. ``gap`` is given an answer and the rougher one.
    """
    answers = map(solve, levels)
    answer, error = next(answers), math.inf
    for finer in answers:
        answer, error = finer, _OF_GAP * gap(finer, answer)
        if error <= allowed(answer):
            break
    return answer, error
