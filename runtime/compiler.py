"""Compiling UFL into a cache that survives interrupted and simultaneous runs."""

import functools
import os
import re
import shlex
import shutil
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import ffcx.options
import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.naming import compute_signature
from filelock import FileLock

from popfem.runtime.cache import cache_folder, private_entry
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import anywhere, from_root, world


@functools.cache
def _flags() -> list[str]:
    """Wide vectors halve the time to assemble a matrix, but every rank's processor must have them. Collective."""
    wide = False
    with suppress(OSError):
        wide = "avx2" in Path("/proc/cpuinfo").read_text().split()
    return ["-O3", "-g0", "-fno-math-errno", *([] if anywhere(not wide) else ["-mavx2"])]


def compile_form(form: Any) -> fem.Form:
    """A UFL form, ready to assemble. Collective."""
    if rewriter := _rewriter_of(form.coefficients()):
        form = rewriter.form(form)
    return _compiled(form, lambda options: fem.form(form, jit_options=options, jit_comm=world()))


def compile_expression(expression: Any, points: np.ndarray) -> fem.Expression:
    """A UFL expression, ready to evaluate at these points of the reference cell. Collective."""
    # An expression's signature holds the serial numbers of its variables, which differ from run to run.
    expression = ufl.algorithms.strip_variables(ufl.algorithms.expand_derivatives(expression))
    if rewriter := _rewriter_of(ufl.algorithms.extract_coefficients(expression)):
        expression = rewriter.expression(expression)
    return _compiled(
        (expression, points), lambda options: fem.Expression(expression, points, world(), jit_options=options)
    )


def _rewriter_of(coefficients: Any) -> Any:
    """A coefficient that has no values, as a raster has none, brings the object that writes it out of UFL."""
    return next((one.rewriter for one in coefficients if hasattr(one, "rewriter")), None)


def _compiled(source: Any, build: Callable[[dict[str, Any]], Any]) -> Any:
    flags = _flags()
    with ExitStack() as held, _without_option_files():
        folder = from_root(lambda: _claim(compute_signature([source], "".join(flags)), held))
        try:
            compiled, failure = build({"cache_dir": folder, "cffi_extra_compile_args": flags}), None
        except Exception as error:  # DOLFINx raises on every rank if the first one fails
            compiled, failure = None, error
        if message := next(filter(None, world().allgather(failure and _explained(failure, folder))), None):
            raise InputError(message)
        if failure:
            raise failure
        return compiled


@contextmanager
def _without_option_files() -> Iterator[None]:
    """Keep ``ffcx_options.json`` and ``dolfinx_jit_options.json`` from being read: they can change the answer.

    Neither library has a switch for this, and passing every option would still let a damaged file stop the run.
    """
    modules: tuple[Any, ...] = (ffcx.options, jit)
    loaders = [module._load_options for module in modules]
    for module in modules:
        module._load_options = lambda: ({}, {})
    try:
        yield
    finally:
        for module, loader in zip(modules, loaders, strict=True):
            module._load_options = loader


def _explained(error: Exception, folder: Path) -> str | None:
    """A message, if the machine is to blame. Under MPI only the text of the first error survives."""
    if reason := re.search(r"\[Errno \d+\] ([^:]+)", str(error)):
        return _unwritable(reason[1])
    if re.search("CompileError|LinkError", str(error)):
        return (
            f"The C compiler '{_compiler()}' failed on a weak form. Check that it works, and that the compile cache "
            f"{folder.parent} and the folder for temporary files have free space."
        )
    if isinstance(error, ImportError):
        return f"A compiled form cannot be loaded. Delete {folder}, and use a cache that every rank can see."
    return None


def _unwritable(reason: str | None) -> str:
    return f"The compile cache {cache_folder()} cannot be written ({reason}). Set POPFEM_CACHE to a folder that can."


def _claim(signature: str, held: ExitStack) -> Path:
    """Lock the folder of one compiled object, and clear what an interrupted compiler left in it.

    FFCx takes a ``.c`` file without a ``.c.cached`` marker for another run's work in progress, and waits.
    Our lock ends with the process that holds it, so under the lock such a file is always stale.
    """
    try:
        folder = private_entry(signature)
        held.enter_context(FileLock(folder / "lock"))
    except OSError as error:
        raise InputError(_unwritable(error.strerror)) from None
    for source in folder.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()
    if not any(folder.glob("*.c.cached")):
        _require_compiler()
    return folder


def _compiler() -> str:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]


def _require_compiler() -> None:
    compiler = _compiler()
    if shutil.which(compiler) is None or not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise InputError(
            f"Weak forms are compiled as they are needed, which takes the C compiler '{compiler}' and "
            "Python's headers. On Debian or Ubuntu run `sudo apt-get install gcc libc6-dev python3-dev`."
        )
