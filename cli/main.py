"""The entry point: how the process starts, fails and ends."""

import gc
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import click

from popfem.cli.commands import Invocation, commands
from popfem.cli.petsc import split_petsc_options
from popfem.runtime.abort import abort_all_ranks
from popfem.runtime.errors import PopfemError, for_the_user
from popfem.runtime.heap import tune_heap
from popfem.runtime.interruption import ask_to_stop
from popfem.runtime.scratch import remove_scratch
from popfem.runtime.stack import launched_rank
from popfem.runtime.watchdog import dismiss_watchdog, start_watchdog

_LAG_SECONDS = 2.0


def main(arguments: Sequence[str] | None = None, default_case: Path | None = None) -> NoReturn:
    """Run one command and exit: 0 done, 2 bad input, 3 the solver failed, 130 interrupted."""
    start_watchdog()
    _tune_process()
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    signal.signal(signal.SIGINT, _interrupted)
    ours, petsc = split_petsc_options(sys.argv[1:] if arguments is None else arguments)
    try:
        status = commands.main(ours, "popfem", standalone_mode=False, obj=Invocation(petsc, default_case))
    except click.ClickException as error:
        if launched_rank() == 0:
            error.show()
        status = error.exit_code
    except PopfemError as error:
        if launched_rank() == 0:
            click.echo(f"Error: {error}", err=True)
        status = error.exit_status
    except Exception as error:
        _crash(error)
    finally:
        dismiss_watchdog()
    if status and launched_rank() > 0 and "mpi4py.MPI" not in sys.modules:
        time.sleep(_LAG_SECONDS)  # Open MPI ends every rank once one has failed, and the first has yet to say why
    gc.freeze()  # or Python would spend a fifth of a second looking for garbage as it ends
    sys.exit(status or 0)


def _tune_process() -> None:
    """Settings that a library may not impose."""
    gc.set_threshold(100_000)  # importing makes many objects, and no garbage
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # The dense products are too small to share, and idle threads spin on the cores of other ranks and the painters.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    tune_heap()
    if not (os.environ.get("POPFEM_DEBUG") or sys.warnoptions):  # every doubt about an answer is in its summary
        warnings.simplefilter("ignore")
        os.environ["PYTHONWARNINGS"] = "ignore"  # for the painters


def _interrupted(*_: object) -> None:
    if ask_to_stop():
        if launched_rank() == 0:
            os.write(2, b"\nStopping, to save the answer so far. Press Ctrl-C again to leave without it.\n")
        return
    # Leave at once: an exception would have to unwind through PETSc while other ranks wait in a collective.
    # Results are staged and locks end with the process, so little is left to tidy.
    remove_scratch()
    if launched_rank() == 0:
        os.write(2, b"\x1b[?25h\nInterrupted.\n" if os.isatty(2) else b"Interrupted.\n")
    dismiss_watchdog()
    os._exit(130)


def _crash(error: Exception) -> NoReturn:
    """An unforeseen failure, which other ranks may know nothing of."""
    if os.environ.get("POPFEM_DEBUG"):
        traceback.print_exception(error)
    failure = for_the_user(error)
    click.echo(f"Error: {failure}", err=True)
    dismiss_watchdog()
    abort_all_ranks(failure.exit_status)
    sys.exit(failure.exit_status)
