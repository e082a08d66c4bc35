"""The work of a solve, counted from its size so that every run of a case makes the same choices.

The unit is about a second on one core of the machine in docs/performance.md.
"""

#: What a search may spend: by default, and when the user has set a tolerance.
BUDGETS = {False: 60.0, True: 1800.0}
#: What may be spent on minor figures alone, unless the others have taken more.
SPARE = 3.0
#: A solve that is cheaper than this is made rather than guessed at.
SMALL = 2.0
#: A finer solve that was made for an estimate, and took more than this, becomes the answer.
WORTH_KEEPING = 0.5
#: In a large march in the plane, the work for each unknown grows like this power of their number, as factors fill in.
FILL = 0.35


def _each(unknowns: float, dimension: int, degree: int) -> float:
    return 1e-6 * unknowns * (2 + (degree**2 / 4 if dimension == 2 else 0))


def dispersal_work(unknowns: float, dimension: int, degree: int, steps: float = 0, iterations: int = 0) -> float:
    """Of a steady state, or of so many steps in time. Iterations count only if they are more than is usual."""
    each = _each(unknowns, dimension, degree)
    return 0.05 + (
        max(steps, iterations / 30) * (4e-3 + each) if steps else max(4 * each, iterations * (each / 4 + 1e-3))
    )


def march_work(unknowns: float, dimension: int, degree: int, steps: int, iterations: int, pixels: bool) -> float:
    """Of a march that has been made. A step without iterations is far cheaper than ``dispersal_work`` must assume."""
    each = _each(unknowns, dimension, degree) * (2.2 if pixels else 1)
    each *= max(unknowns / 2e4, 1) ** (FILL * (dimension - 1))
    return 0.05 + 0.5 * pixels + steps * (3e-3 + 0.3 * each) + iterations * (2.2e-4 + each / 37)


def next_degree_cost(degree: int, dimension: int) -> float:
    """The work of a large solve at one degree more, as a multiple of that at this degree."""
    here, higher = (dispersal_work(1e9 * p**dimension, dimension, p) for p in (degree, degree + 1))
    return higher / here


def age_work(unknowns: int, degree: int, steps: int, assemblies: int) -> float:
    """Of a projection with ages alone, which assembled its forms so often."""
    size = (degree + 1) / 3
    return 0.005 + steps * (1e-4 + 5.5e-8 * unknowns * size) + assemblies * 5e-7 * unknowns * size**3


def cohort_work(
    values: int, sweeps: float, varies: bool, solves: int = 0, solved: float = 0, matrices: float = 0
) -> float:
    """Of so many sweeps of cohorts with so many values, whose propagators are made anew each time if it ``varies``.

    ``solves`` counts the calls of the linear solver, ``solved`` their unknowns, and ``matrices`` those of its matrices.
    """
    each = 2e-3 + 1.5e-8 * values if varies else 6e-4 + 6e-9 * values
    return 0.005 + sweeps * each + 8e-5 * solves + 6e-8 * solved + 3e-6 * matrices
