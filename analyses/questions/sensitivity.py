"""The sensitivity of a figure to a rate in each place, and to every parameter."""

import time

import numpy as np

from popfem.analyses.accuracy.search import solve_accurately
from popfem.analyses.figures import Figure
from popfem.analyses.interfaces.model import Model
from popfem.analyses.solution import Solution
from popfem.analyses.summary import address_of, error_at, set_error, value_at
from popfem.runtime.errors import PopfemError
from popfem.runtime.parallel import together
from popfem.runtime.progress import as_part_of, previewed_by

_STEP = 0.02  # of a parameter
_SHARPER = 0.05  # of the tolerance: that of runs whose difference is wanted


def find_sensitivity[S: Solution](model: Model[S], figure: str, rate: str, controls: list[str]) -> S:
    """The model's answer with its ``sensitivity``. Collective.

    A parameter that the adjoint cannot follow, as one that moves a border, takes runs of its own.
    """
    began, answer = time.perf_counter(), solve_accurately(model.with_sensitivity(figure, rate))
    summary = answer.summary
    slopes = summary["sensitivity"]["parameters"]
    for name in (name for name in model.parameters if name not in {*slopes, *controls}):
        with as_part_of(f"Varying {name}"), previewed_by(lambda _: None):
            slopes[name], error = _differenced(model, figure, name)
        set_error(summary, ("sensitivity", "parameters", name), error)
        if slopes[name] is None:
            summary["warnings"].append(f"The sensitivity to {name} is missing, as the runs beside its value failed.")
    summary["seconds"] = time.perf_counter() - began
    return answer


def _differenced(model: Model, figure: str, name: str) -> tuple[float | None, float | None]:
    """The slope of the parabola through three runs, and its error. They lie on one side if they must."""
    value, runs = model.parameters[name], dict[int, tuple[float, float | None]]()
    step = _STEP * (abs(value) or 1)

    def allowed(one: Figure) -> float:
        return _SHARPER * model.tolerance * one.size if one.name == figure else np.inf

    for offsets in ((-1, 0, 1), (0, 1, 2), (0, -1, -2)):
        try:
            for offset in (one for one in offsets if one not in runs):
                changed = together(lambda: model.with_values({name: value + offset * step}))  # noqa: B023
                found = solve_accurately(changed, allowed=allowed).summary
                address = address_of(figure, found, "--of")
                runs[offset] = value_at(found, address), error_at(found, address)
        except PopfemError:
            continue
        values, errors = zip(*map(runs.__getitem__, offsets), strict=True)
        bend, slope, _ = np.linalg.inv(np.vander(offsets))
        if None in errors:
            return float(slope @ values / step), None
        # The next term is taken to be a tenth of the parabola's bend.
        return float(slope @ values / step), float((np.abs(slope) @ errors + abs(bend @ values) / 10) / step)
    return None, None
