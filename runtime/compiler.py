"""Compiling UFL into a cache that survives interrupted and simultaneous runs."""

import ctypes
import functools
import os
import re
import shlex
import shutil
import socket
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ffcx.options
import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.naming import compute_signature

from popfem.runtime.cache import cache_folder, drafted, libraries, private_entry
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import anywhere, together, world
from popfem.runtime.stack import load_mpi

#: What else FFCx names a compiled module by. Two installations that share a cache must not share an entry.
_BUILD = str([ffcx.__version__, *sysconfig.get_config_vars("CFLAGS", "SOABI")])
#: These let sums over basis functions use wide vectors, which halves their time. NaN and infinity keep their meaning.
_SUMS_IN_ANY_ORDER = ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]


@functools.cache
def _flags() -> list[str]:
    """Wide vectors halve the time to assemble a matrix, but every rank's processor must have them. Collective."""
    vectors = np.show_config(mode="dicts").get("SIMD Extensions", {})
    wide = {"AVX2", "X86_V3"}.intersection([*vectors.get("baseline", []), *vectors.get("found", [])])
    return ["-O3", "-g0", "-fno-math-errno", *_SUMS_IN_ANY_ORDER, *([] if anywhere(not wide) else ["-mavx2"])]


def compile_form(form: Any) -> fem.Form:
    """A UFL form, ready to assemble. Collective."""
    if rewriter := _rewriter_of(form.coefficients()):
        form = rewriter.form(form)
    return _compiled(form, lambda comm, options: fem.form(form, jit_options=options, jit_comm=comm))


def compile_expression(expression: Any, points: np.ndarray) -> fem.Expression:
    """A UFL expression, ready to evaluate at these points of the reference cell. Collective."""
    # An expression's signature holds the serial numbers of its variables, which differ from run to run.
    expression = ufl.algorithms.strip_variables(ufl.algorithms.expand_derivatives(expression))
    if rewriter := _rewriter_of(ufl.algorithms.extract_coefficients(expression)):
        expression = rewriter.expression(expression)
    return _compiled(
        (expression, points), lambda comm, options: fem.Expression(expression, points, comm, jit_options=options)
    )


def _rewriter_of(coefficients: Any) -> Any:
    """A coefficient that has no values, as a raster has none, brings the object that writes it out of UFL."""
    return next((one.rewriter for one in coefficients if hasattr(one, "rewriter")), None)


def _compiled(source: Any, load: Callable[[Any, dict[str, Any]], Any]) -> Any:
    """Have a compiled object in every rank's cache, and ``load`` it from there. Hosts may share a cache, or not."""
    flags = _flags()
    signature = compute_signature([source], _BUILD + "".join(flags))

    def lacking() -> tuple[str, Path] | None:
        with _blaming_the_machine():
            return None if _is_whole(entry := private_entry(signature)) else (socket.gethostname(), entry)

    def compile_if_first() -> None:
        if (place := places[world().rank]) and places.index(place) == world().rank:
            _compile(source, place[1], flags)

    with _without_option_files():
        while any(places := world().allgather(together(lacking))):
            together(compile_if_first)
        folder = Path(os.path.realpath(cache_folder()), signature)
        return load(load_mpi().COMM_SELF, {"cache_dir": folder, "cffi_extra_compile_args": flags})


def _is_whole(entry: Path) -> bool:
    """Whether FFCx can load from it. The cleaners of scratch disks delete single files."""
    try:
        loaded = [ctypes.CDLL(str(library)) for library in libraries(entry)]
    except OSError:
        return False
    return bool(loaded) and any(entry.glob("*.c")) and any(entry.glob("*.c.cached"))


def _compile(source: Any, entry: Path, flags: list[str]) -> None:
    with _blaming_the_machine(), _own_tools_first():
        _require_compiler()
        with drafted(entry) as draft:
            options = {"cache_dir": draft, "cffi_extra_compile_args": flags}
            jit.ffcx_jit(load_mpi().COMM_SELF, source, {"scalar_type": np.float64}, options)
            if entry.exists() and not _is_whole(entry):
                shutil.rmtree(entry)


@contextmanager
def _own_tools_first() -> Iterator[None]:
    """A conda environment has a compiler of its own, which is on the PATH only if the environment was activated."""
    path = os.environ.get("PATH", os.defpath)
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.prefix, "bin")), path])
    try:
        yield
    finally:
        os.environ["PATH"] = path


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


@contextmanager
def _blaming_the_machine() -> Iterator[None]:
    """Turn the failures of the disk and of the C compiler into messages."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"The compile cache {cache_folder()} cannot be written ({error.strerror}). Set POPFEM_CACHE to a folder "
            "that can."
        ) from None
    except ImportError:
        raise InputError(
            f"Compiled code cannot be loaded from the cache {cache_folder()}. Set POPFEM_CACHE to a folder on a disk "
            "that lets programs run."
        ) from None
    except Exception as error:
        if not re.search("CompileError|LinkError", str(error)):
            raise
        raise InputError(
            f"The C compiler '{_compiler()}' failed on a weak form. Check that it works, and that the compile cache "
            f"{cache_folder()} and the folder for temporary files have free space."
        ) from None


def _compiler() -> str:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]


def _require_compiler() -> None:
    compiler = _compiler()
    if shutil.which(compiler) is None or not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise InputError(
            f"Weak forms are compiled as they are needed, which takes the C compiler '{compiler}' and "
            "Python's headers. With conda, install conda-forge's c-compiler. Otherwise, on Debian or Ubuntu, run "
            "`sudo apt-get install gcc libc6-dev python3-dev`."
        )
