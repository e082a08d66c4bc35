"""`popfem elements` and its tables."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

_MATRIX_COLUMNS = {
    "operator": "matrix",
    "cell": "cell",
    "basis": "basis",
    "degree": "P",
    "points": "Q",
    "order": "order",
    "modes": "modes",
    "nonzeros": "not 0",
}


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default=Path("out", "elements"),
    metavar="DIR",
    help="Folder for the results [out/elements].",
)
@click.option("--no-plots", is_flag=True, help="Draw no pictures.")
@click.option("--json", "json_only", is_flag=True, help="Print the summary as JSON, and nothing else.")
def elements(out: Path, no_plots: bool, json_only: bool) -> None:
    """Report on quadrature and spectral/hp element matrices."""
    from popfem.elements.exercises import work_exercises
    from popfem.results.elements import save_exercises
    from popfem.results.folder import as_json, check_folder
    from popfem.runtime.parallel import from_root, is_root

    check_folder(out)
    summary = from_root(work_exercises)
    save_exercises(out, summary, plots=not no_plots)
    if is_root():
        click.echo(as_json(summary)) if json_only else _show(summary, out)


def _show(summary: dict[str, Any], folder: Path) -> None:
    cells = [[name, ", ".join(f"({x}, {y})" for x, y in vertices)] for name, vertices in summary["cells"].items()]
    _show_table(summary["title"], [["cell", "vertices"], *cells])
    for study in summary["studies"].values():
        _show_table(study["title"], list(_study_rows(study)))
    matrices = [[*(row[key] for key in _MATRIX_COLUMNS), _structure(row)] for row in summary["matrices"].values()]
    _show_table("Element matrices", [[*_MATRIX_COLUMNS.values(), "structure"], *matrices])
    click.echo(f"Saved in {folder}")


def _study_rows(study: dict[str, Any]) -> Iterator[list[object]]:
    cells = study["cells"].values()
    yield ["Q", *study["cells"]]
    for level, count in enumerate(study["points"]):
        yield [count, *(_entry(cell["values"][level], cell["errors"][level]) for cell in cells)]
    if all(cell["answer"] is not None for cell in cells):
        yield ["answer", *(f"{cell['answer']:.15f}" for cell in cells)]
    if any(cell["exact_from"] for cell in cells):
        yield ["exact from", *(f"Q = {cell['exact_from']}" for cell in cells)]


def _entry(value: float | None, error: float) -> str:
    return ("" if value is None else f"{value:.15f}, ") + f"error {error:.1e}"


def _structure(matrix: dict[str, Any]) -> str:
    if matrix["diagonal"]:
        return "diagonal"
    return "full" if matrix["nonzeros"] == matrix["modes"] ** 2 else f"interior band {matrix['interior_bandwidth']}"


def _show_table(title: str, rows: Sequence[Sequence[object]]) -> None:
    widths = [max(len(str(entry)) for entry in column) for column in zip(*rows, strict=True)]
    click.secho(title, bold=True)
    for row in rows:
        click.echo("".join(f"  {entry!s:{width}}" for entry, width in zip(row, widths, strict=True)).rstrip())
    click.echo()
