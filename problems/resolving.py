"""A case at a resolution."""

from popfem.analyses.resolution import Harmonic, Resolution
from popfem.cases.base import Case


def at_resolution[C: Case](case: C, resolution: Resolution) -> C:
    """A quick copy of the case with those parts of a resolution that it has keys for."""
    method: dict[str, float | None] = {"degree": resolution.degree}
    tables, given = {}, dict(case)
    if plan := resolution.mesh:
        # The mesh makers take a tolerance to mean that the mesh is adaptive.
        method["tolerance"] = case.method.goal if plan.adaptive else None
        mesh = given["mesh"].resized(plan.size, 4.0**-plan.outline)
        tables["mesh"] = mesh.over_pixels(harmonic=True) if isinstance(resolution, Harmonic) else mesh
    if steps := resolution.steps:
        update = {"step": steps.step, "theta": steps.theta, "tolerance": steps.tolerance}
        tables["time"] = given["time"].model_copy(update=update)
    if resolution.age_cells:
        tables["age"] = given["age"].model_copy(update={"cells": resolution.age_cells})
    copy = case.model_copy(update={"method": case.method.model_copy(update=method), **tables})
    copy._kernel_halvings = resolution.kernel_halvings
    return copy
