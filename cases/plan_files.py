"""What a control stands for in a case. With a plan it is a raster, or on an interval stretches; else a parameter."""

from collections.abc import Mapping
from typing import Any

from popfem.cases.base import Case, require_free
from popfem.cases.controls import PlanTable, Stretches
from popfem.cases.fields import Mistake
from popfem.runtime.errors import InputError

#: The ends of the keys whose formulas shape the mesh, the plan or a kernel, or act at a point.
_FIXED = ("where", "cost", "kernel", "spread", ".to", ".count", "catchability")


def take_controls(case: Any) -> None:
    """Make each control's name known to a case. Raises a Mistake at one that is unused, or used where it cannot be."""
    for name, control in case.control.items():
        key, low = f"control.{name}", control.range[0]
        taken = [*case.parameters, *case.raster, *case.crowd_names, *(case.fit.parameters if case.fit else ())]
        require_free(name, [*taken, *case.habitat, *case.zone, "lon", "lat"], key)
        if not (users := [user for user, formula in case.formulas() if name in formula.names]):
            raise Mistake(key, f'no formula uses it. Write it in a rate, as in mortality = "0.1 + 2*{name}".')
        for user in users:
            if user.endswith(_FIXED) or "_source." in user or "x" not in case.variables_for(user):
                raise Mistake(user, f"cannot use the control {name}. Use that in a rate, a removal or an event.")
        if not control.file:
            case.parameters[name] = low
        elif case.mesh.dimension == 1:
            try:
                case.mesh.areas[name] = Stretches.read(control.file, low)
            except InputError as error:
                raise Mistake(f"{key}.file", str(error)) from None
        else:
            case.raster[name] = PlanTable(file=control.file, missing=low)


def check_plans(case: Any) -> None:
    """Once the rasters are open: raise a Mistake at a plan that leaves the range of its control."""
    for name, control in case.control.items():
        if name in case.mesh.areas:
            control.require_in_range(case.mesh.areas[name].values, f"control.{name}.file")
        elif raster := case.rasters.get(name):
            for values in raster.tiles.each():
                control.require_in_range(values, f"control.{name}.file")


def file_of(control: str, dimension: int) -> str:
    """The name of the file of a control's plan, among the results."""
    return f"plan-{control}.{'csv' if dimension == 1 else 'tif'}"


def with_plans[C: Case](case: C, plans: dict[str, Any], chosen: Mapping[str, float]) -> C:
    """A quick copy of a case with some ``chosen`` parameters, whose controls have these rasters or stretches.

    What it was ``given`` names their files among the results.
    """
    given: Any = case
    rasters = {name: plan for name, plan in plans.items() if not isinstance(plan, Stretches)}
    mesh = given.mesh.with_areas({name: plan for name, plan in plans.items() if name not in rasters})
    mesh.take_rasters({**mesh.rasters, **rasters})
    tables = {**given.raster, **{name: raster.table for name, raster in rasters.items()}}
    parameters = {name: value for name, value in {**case.parameters, **chosen}.items() if name not in plans}
    copy = case.model_copy(update={"mesh": mesh, "raster": tables, "parameters": parameters})
    controls = {
        name: {**table, "file": file_of(name, 1 + bool(rasters))} for name, table in case.given["control"].items()
    }
    copy._given = {**case.given, "control": controls}
    copy._given |= {"parameters": {**case.given.get("parameters", {}), **chosen}} if chosen else {}
    return copy
