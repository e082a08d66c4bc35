"""One folder of results: the summary, the case as it was run, and whatever else the command made."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from popfem.cases.base import Case
from popfem.results.explorer.frames import Frame
from popfem.results.folder import staged
from popfem.results.painters import side_by_side
from popfem.results.provenance import versions, write_case
from popfem.results.report import write_report
from popfem.runtime.errors import RenderingError
from popfem.runtime.parallel import from_root, on_root
from popfem.runtime.progress import report


def save_folder(
    folder: Path,
    case: Case,
    summary: dict[str, Any],
    writers: Sequence[Callable[[Path], object]],
    frames: Sequence[Frame] = (),
) -> None:
    """Call each writer with the folder to fill. A picture that cannot be drawn is a warning. Collective.

    ``frames`` are the densities that the report lets its reader explore; only the first rank's are read. One run gives
    ``presenters.frames_of(solution)``. A command of many runs joins, in the order of the slider, the lists
    ``presenters.final_frames(solution, "growth = 0.5", runs)``, whose meshes may differ. The report thins them
    to fit its size. Pass none when no pictures are wanted.
    """
    report("Saving")
    summary["versions"] = from_root(versions)

    @contextmanager
    def forgiving() -> Iterator[None]:
        try:
            yield
        except RenderingError as error:
            if (warning := f"A picture is missing: {error}") not in summary["warnings"]:
                summary["warnings"].append(warning)

    with staged(folder, summary) as staging:
        on_root(lambda: write_case(case, staging / "case.toml"))
        with forgiving(), side_by_side():
            for write in writers:
                with forgiving():
                    write(staging)
        on_root(lambda: write_report(case, summary, staging, frames))
