"""What the terminal shows: progress while the work runs, then a short result."""

import ctypes
import os
import signal
import sys
import textwrap
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from popfem.results.wording import summary_rows, summary_tables
from popfem.runtime.parallel import is_root
from popfem.runtime.progress import Countdown, Watcher, watched_by

_MAIN_ROWS = ("Total", "Growth rate", "Probes")
_PATIENCE = 3.0  # seconds between progress lines when standard error is no terminal, as under mpirun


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
        TextColumn("{task.fields[left]}"),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task, countdown = progress.add_task("Starting", total=None, left=""), Countdown()

        def watch(activity: str, fraction: float | None) -> None:
            progress.tasks[0].total = None if fraction is None else 1.001  # a full bar would stop the clock
            progress.update(
                task, description=activity, completed=fraction or 0, left=countdown(fraction, time.monotonic())
            )

        yield watch


def _plain_lines() -> Watcher:
    start = last = time.monotonic()
    countdown = Countdown()

    def watch(activity: str, fraction: float | None) -> None:
        nonlocal last
        left = countdown(fraction, now := time.monotonic())
        if now - last > _PATIENCE:
            last, done = now, "" if fraction is None else f" {fraction:.0%}"
            say(f"[{now - start:4.0f} s] {activity}{done}" + f", {left}" * bool(left), err=True)

    return watch


def say(text: str, err: bool = False, **style: Any) -> None:
    """Print a line. If its reader has gone, as `head` does, the run goes on unheard and still saves its results."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGPIPE})  # PETSc and Gmsh make it fatal whenever they start
    try:
        click.echo(click.style(text, **style) if style else text, err=err)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2 if err else 1)


def show(summary: dict[str, Any]) -> None:
    """Print a summary for a person."""
    say(_printable(summary["title"]), bold=True)
    _show_rows(list(summary_rows(summary)), "<")
    for heading, rows in summary_tables(summary):
        say(f"\n{heading}")
        _show_rows(rows, ">")
    show_warnings(summary["warnings"])


def show_unchecked(summary: dict[str, Any]) -> None:
    """Print the main figures of an answer whose error is not known yet, in a line beside the progress."""
    rows = [f"{label.lower()} {words}" for label, words in summary_rows(summary) if label in _MAIN_ROWS]
    if rows:
        say(_printable(f"So far, not yet checked: {'; '.join(rows)}"), err=True)


def show_warnings(warnings: Sequence[str]) -> None:
    """Print each warning as a paragraph."""
    for warning in warnings:
        say(textwrap.fill(_printable(f"Warning: {warning}"), 100, subsequent_indent="  "), fg="yellow")


def _show_rows(rows: Sequence[Sequence[str]], alignment: str) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say(
            _printable(
                "".join(f"  {cell:{alignment}{width}}" for cell, width in zip(row, widths, strict=True))
            ).rstrip()
        )


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
