"""What the workers do with the text of a case. All that they return is plain data."""

import importlib
import tomllib
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import popfem
from popfem.analyses.summary import figures_in, main_figures, name_of
from popfem.runtime.heap import tune_heap
from popfem.runtime.stack import load_dolfinx, load_gmsh

if TYPE_CHECKING:
    from popfem.results.result import Result

#: The commands that the app offers, each with its options as the command line writes them.
QUESTIONS = {
    "run": (),
    "scenarios": (),
    "threshold": ("--between", "{key}={low}:{high}", "--target", "{figure}={value}"),
    "sensitivity": ("--of", "{figure}", "--to", "{rate}"),
    "optimise": (),
}
_QUICK = {"method.quick": True, "output.error": False}  # one solve, on the mesh that --quick starts from
_checked: "dict[Source, Result]" = {}  # the last, so that its report needs no second solve


@dataclass(frozen=True)
class Source:
    """The text of a case, and where its file is."""

    text: str
    path: Path

    def load(self, settings: dict[str, Any] | None = None) -> "popfem.Case":
        """The case. Its mistakes are named by their keys alone."""
        with chdir(self.path.parent):
            case = popfem.load({"title": self.path.stem} | tomllib.loads(self.text))
            return popfem.load(case, settings)


def get_ready() -> None:
    """Import what the first solve would."""
    tune_heap()
    load_dolfinx()
    load_gmsh()
    for module in ("tasks", "results.result", "results.dispersal", "problems.spatial.model"):
        importlib.import_module(f"popfem.{module}")


def outline(source: Source) -> dict[str, Any]:
    """The domain of a case, its habitats with their shares of the area, and its projection."""
    from popfem.problems.lowering import describe
    from popfem.results.explorer.places import HabitatMap, places_of

    case: Any = source.load({"method.quick": True})
    summary, landscape = describe(case)
    if landscape is None:
        return {"dimension": 0, "habitats": None, "marks": [], "shares": {}}
    grid, places, land = landscape.grid, landscape.habitats, case.mesh.land
    habitats = HabitatMap.of(case, grid.cell_map, grid.nodes, places.marks, places.names, places.patchwork)
    return places_of(case, grid.dimension, habitats) | {
        "dimension": grid.dimension,
        "shares": {name: own["area"] / summary["area"] for name, own in summary["habitats"].items()},
        "plane": land and (land.projection.described(), case.mesh.points),
    }


def answer(source: Source, quick: bool) -> dict[str, Any]:
    """A run in sentences, figures and frames. The checked one is that of ``popfem run``."""
    from popfem.results.explorer.section import frames_json
    from popfem.results.opening import opening
    from popfem.results.presenters import frames_of
    from popfem.results.report import figures_html

    _checked.clear()
    result = popfem.run(case := source.load(_QUICK if quick else None))
    if not quick:
        _checked[source] = result
    summary = result.summary
    by_place = figures_in({key: summary[key] for key in ("habitats", "zones") if key in summary})
    return {
        "quality": "quick" if quick else "checked" if case.output.error else "unchecked",
        "sentences": opening(case, summary),
        "warnings": summary["warnings"],
        "table": figures_html(summary | {"warnings": []}, case),
        "figures": [name_of(one) for one in (*main_figures(summary), *(at for at, _ in by_place if at[-1] == "total"))],
        "frames": frames_json(case, frames_of(result._solution)),
    }


def ask(source: Source, question: str, options: dict[str, Any], out: Path) -> list[str]:
    """Do what the command of one of the ``QUESTIONS`` does, and list the files that it wrote into ``out``."""
    case = source.load()
    match question:
        case "run":
            (_checked.get(source) or popfem.run(case)).save(out)
        case "scenarios":
            popfem.scenarios(case, out=out)
        case "threshold":
            target = {options["figure"]: options["value"]}
            popfem.threshold(case, options["key"], options["low"], options["high"], target=target, out=out)
        case "sensitivity":
            popfem.sensitivity(case, options["figure"], options["rate"]).save(out)
        case "optimise":
            popfem.optimise(case, checkpoint=out).save(out)
    return [name for name in popfem.open_result(out).summary["files"] if (out / name).is_file()]
