"""What the terminal shows: progress while the work runs, then a short result."""

import ctypes
import itertools
import os
import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from popfem.runtime.parallel import is_root
from popfem.runtime.progress import Watcher, watched_by

_PATIENCE = 3.0  # seconds between progress lines when standard error is no terminal, as under mpirun
_MOST_ROWS = 12
_ERRORS = {"error_l2": "L2", "error_max": "largest", "error_l2_spacetime": "L2 over age and time"}
_PLAIN_FIGURES = {
    "initial_total": "Total at the start",
    "open_class": "In the open class",
    "birth_rate": "Births per time",
    "life_expectancy": "Life expectancy",
    "net_reproduction": "Net reproduction",
    "generation_time": "Generation time",
}


@contextmanager
def busy(keep_stdout_clean: bool) -> Iterator[None]:
    """Show progress on standard error; if asked, send there what libraries print to standard output."""
    with ExitStack() as stack:
        if keep_stdout_clean:
            stack.enter_context(_stdout_diverted())
        if is_root():
            stack.enter_context(watched_by(stack.enter_context(_live_bar()) if sys.stderr.isatty() else _plain_lines()))
        yield


@contextmanager
def _stdout_diverted() -> Iterator[None]:
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        if is_root():
            click.get_current_context().call_on_close(lambda: os.dup2(2, 1))  # PETSc prints at exit too
        os.dup2(original, 1)
        os.close(original)


@contextmanager
def _live_bar() -> Iterator[Watcher]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(20),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("Starting", total=None)

        def watch(activity: str, fraction: float | None) -> None:
            progress.tasks[0].total = None if fraction is None else 1.001  # a full bar would stop the clock
            progress.update(task, description=activity, completed=fraction or 0)

        yield watch


def _plain_lines() -> Watcher:
    start = last = time.monotonic()

    def watch(activity: str, fraction: float | None) -> None:
        nonlocal last
        if (now := time.monotonic()) - last > _PATIENCE:
            last = now
            click.echo(
                f"[{now - start:4.0f} s] {activity}" + ("" if fraction is None else f" {fraction:.0%}"),
                err=True,
            )

    return watch


def show(summary: dict[str, Any], folder: Path | None) -> None:
    """Print a summary for a person."""
    click.secho(_printable(summary["title"]), bold=True)
    rows = [] if "treatments" in summary else list(_rows(summary))
    for label, text in rows:
        click.echo(_printable(f"  {label:{max(len(label) for label, _ in rows)}}  {text}"))
    for name, study in summary.get("treatments", {"": summary} if "levels" in summary else {}).items():
        _show_levels(name, study, "L2 error" if summary["errors_against"] == "exact" else "to next")
    for warning in summary["warnings"]:
        click.secho(textwrap.fill(_printable(f"Warning: {warning}"), 100, subsequent_indent="  "), fg="yellow")
    click.echo(f"Saved in {folder}" if folder else "The case is valid.")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "equation" in summary:
        yield "Equation", summary["equation"]
    if "total" in summary:
        yield (
            "Total",
            f"{summary['total']:.7g}"
            + (f" at t = {summary['time']:g}" if "time" in summary else "")
            + (f" on an area of {summary['area']:.7g}" if "area" in summary else ""),
        )
        low = summary["min"] if abs(summary["min"]) > 1e-12 * abs(summary["max"]) else 0
        yield "Density", f"{low:.5g} to {summary['max']:.5g}"
    elif "area" in summary:
        yield "Area", f"{summary['area']:.5g}"
    for key, label in _PLAIN_FIGURES.items():
        if summary.get(key) is not None:
            yield label, f"{summary[key]:.7g}"
    if summary.get("growth_rate") is not None:
        fate = "grows" if summary["persists"] else "does not grow"
        yield "Growth rate", f"{summary['growth_rate']:.7g}: a sparse population {fate}"
    habitats = summary.get("habitats", {})
    for name, figures in itertools.islice(habitats.items(), _MOST_ROWS):
        yield f"Habitat {name}", ", ".join(f"{key} {value:.6g}" for key, value in reversed(figures.items()))
    if len(habitats) > _MOST_ROWS:
        yield "", f"and {len(habitats) - _MOST_ROWS} more habitats"
    for name, edge in summary.get("edges", {}).items():
        yield f"Edge {name}", f"{edge['condition']} ({edge['facets']} facets)"
    if "edge_names" in summary:
        yield "Edge names", ", ".join(summary["edge_names"])
    if probes := summary.get("probes"):
        yield (
            "Probes",
            ", ".join(f"{value:.6g}" for value in probes[:_MOST_ROWS]) + (", …" if len(probes) > _MOST_ROWS else ""),
        )
    if "balance" in summary:
        yield from _balance_rows(summary["balance"])
    if errors := [f"{summary[key]:.3e} ({name})" for key, name in _ERRORS.items() if key in summary]:
        yield "Error", ", ".join(errors)
    yield (
        "Mesh",
        f"{summary['cells']:,} cells of degree {summary['degree']}, {summary['unknowns']:,} unknowns",
    )
    if summary.get("layer", "none") != "none":
        yield "Layers", f"{summary['layer']}, at {', '.join(summary['layer_at']) or 'the given points'}"
    if "route" in summary:
        cost = f"{summary['iterations']} iteration(s), {summary['seconds']:.1f} s on {summary['ranks']} rank(s)"
        yield "Solved by", f"{summary['route']}: {cost}"


def _balance_rows(balance: dict[str, Any]) -> Iterator[tuple[str, str]]:
    flows = {name.replace("_", " "): flow for name, flow in balance.items() if name not in ("edges", "change", "net")}
    flows |= {f"edge {name}": flow for name, flow in balance.get("edges", {}).items()}
    for label, sign in (("Gains", 1), ("Losses", -1)):
        if listed := [f"{name} {abs(flow):.6g}" for name, flow in flows.items() if sign * flow > 0]:
            yield label, ", ".join(listed)


def _show_levels(name: str, study: dict[str, Any], error_heading: str) -> None:
    formats = {"cells": "9,", "degree": "6", "steps": "7,", "unknowns": "10,", "seconds": "7.2f", "total": "15.9g"}
    formats = {key: form for key, form in formats.items() if key in study["levels"][0]}
    headings = " ".join(f"{key:>{len(format(0, form))}}" for key, form in formats.items())
    click.echo(f"\n{name}\n"[: None if name else 1] + f"  {headings} {error_heading:>10} {'order':>6}")
    for level, error, order in itertools.zip_longest(study["levels"], study["errors"], [None, *study["orders"]]):
        sizes = " ".join(format(level[key], form) for key, form in formats.items())
        click.echo(f"  {sizes} {'' if error is None else f'{error:.3e}':>10} {'' if order is None else f'{order:.2f}':>6}")
