"""The patches of the habitats, ranked by what losing each would cost."""

import numpy as np
from scipy import ndimage

from popfem.cases.formulas import coordinates
from popfem.problems.spatial.plots import MOST_PLOTS, PlotMap, Plots, Samples
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.parallel import total

_LISTED = 10  # in the summary


def rank_patches(solution: DispersalSolution) -> None:
    """Give a solution that has its ``losses`` the table, the map and the summary's list of patches. Collective.

    A patch is the plots of one habitat that touch, if only at a corner.
    """
    domain, mesh, summary = solution.basis.domain, solution.case.mesh, solution.summary
    if np.prod((plots := Plots.over(mesh, domain)).shape) > MOST_PLOTS:
        summary["warnings"].append(f"The patches are not ranked, as there are over {MOST_PLOTS:,} pixels.")
        return
    samples = Samples(plots, mesh, domain, solution.losses[0][0].degree)
    marks = domain.habitat_marks[samples.cells]
    if patchwork := domain.patchwork:
        values = samples.pieces(patchwork.uses).values(patchwork.uses, 0.0)
        marks = patchwork.marks(marks, solution.case.parameters | values)
    patch, habitats = np.zeros(len(marks), int), [""]
    for mark, name in enumerate(domain.habitat_names, start=1):
        holds = samples.integrals(marks == mark).reshape(plots.shape) > 0
        labels, count = ndimage.label(holds, np.ones((3,) * holds.ndim))
        patch[marks == mark] = labels.ravel()[samples.plot[marks == mark]] + len(habitats) - 1
        habitats += [name] * count
    weights = [1, samples.values(solution.losses), *samples.points.T]
    areas, losses, *moments = total([np.bincount(patch, one * samples.areas, len(habitats)) for one in weights])
    order = 1 + np.argsort(-losses[1:], kind="stable")
    middles = coordinates(mesh.as_given(np.transpose(moments)[order] / areas[order, None]))
    table = {"habitat": np.array(habitats)[order], **middles, "area": areas[order], "loss": losses[order]}
    solution.tables["patches"] = {"rank": 1 + np.arange(len(order)), **table}
    rows = zip(*(column[:_LISTED].tolist() for column in table.values()), strict=True)
    summary["patches"] = [dict(zip(table, row, strict=True)) for row in rows]
    with np.errstate(invalid="ignore"):
        shown = samples.integrals(np.r_[0, losses[1:]][patch]) / samples.integrals(patch > 0)
    quantity = f"{summary['sensitivity']['of']} lost with the whole patch"
    solution.plot_maps.append(PlotMap("patches", "patches", "worth of each patch", quantity, plots, shown))
