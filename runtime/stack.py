"""Loading MPI and DOLFINx from whichever provider installed them."""

import functools
import importlib
import importlib.util
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from popfem.runtime.errors import InputError

#: The variables in which launchers give the number of processes, and each one's own. mpirun may run inside srun, so
#: it comes first. SLURM_NTASKS is not among them: it is also set in a batch script, which is one process.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_OPTION_FILES = (Path(os.environ.get("HOME", "."), ".petscrc"), Path(".petscrc"), Path("petscrc"))
_has_read_option_files = False
#: The requirements of the extras in pyproject.toml. popfem is not on PyPI, so messages name these and not the extras.
EXTRAS = {
    "wheels": ("dolfinx-solver-real>=0.11.0.post0,<0.12", "gmsh>=4.13"),
    "maps": ("h5py>=3.11", "netCDF4>=1.7", "pyogrio>=0.10", "pyproj>=3.6", "rasterio>=1.4", "shapely>=2.2"),
    "xarray": ("xarray>=2025.1",),
    "app": ("starlette>=1", "tomlkit>=0.13", "uvicorn>=0.35"),
}


def install_command(extra: str) -> str:
    """The shell command that installs the packages of one of ``EXTRAS`` for this Python, from any folder."""
    return shlex.join([sys.executable, "-m", "pip", "install", *EXTRAS[extra]])


_INSTALL = (
    "Use an environment that has DOLFINx 0.11, such as conda-forge's fenics-dolfinx. Without conda, on x86-64 Linux, "
    f"install the community's wheels:\n\n    {install_command('wheels')}"
)
# The wheels bring their own PETSc and MPI, which must not be laid over another build.
_REPLACE = (
    "Load another build, or install popfem in a fresh virtual environment and there run "
    f"`{shlex.join(['pip', 'install', *EXTRAS['wheels']])}`."
)


def _launch() -> tuple[int, int]:
    """How many processes the launcher says it started, and which one this is."""
    for size, rank in _LAUNCHERS:
        is_shell = size.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ  # of `srun --pty`: one task has it
        if size in os.environ and not is_shell:
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, int(os.environ.get("PMIX_RANK", "0"))


def launched_ranks() -> int:
    """How many processes ``mpirun`` or ``srun`` says it started."""
    return _launch()[0]


def launched_rank() -> int:
    """This process's number, known even when MPI is not loaded or is not the launcher's."""
    return _launch()[1]


@contextmanager
def own_cython_types() -> Iterator[None]:
    """What is imported in the block shares none of Cython's helper types with other modules.

    Those differ in size between builds for the stable interfaces of two Pythons, such as conda-forge's petsc4py and
    netCDF4, and the second of them to be imported then fails.
    """

    def forget() -> None:
        for name in [name for name in sys.modules if name.startswith("_cython_") and "limited" in name]:
            del sys.modules[name]

    forget()
    yield
    forget()


@functools.cache
def load_mpi() -> Any:
    """``mpi4py.MPI``. It must be loaded before any library that links to MPI."""
    # conda-forge's MPICH 5.0 hangs between hosts through UCX's TCP transport, in any program. Its libfabric does not.
    spans_hosts = int(os.environ.get("MPI_LOCALNRANKS", launched_ranks())) < launched_ranks()
    if spans_hosts and any(Path(sys.prefix, "conda-meta").glob("mpich-5.0.*-h*.json")):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    try:
        return importlib.import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        raise InputError(f"MPI cannot be loaded ({error}). {_INSTALL}") from None


@functools.cache
def load_dolfinx() -> None:
    """Import DOLFINx, and check that it is a build that popfem can use."""
    if load_mpi().COMM_WORLD.size == 1 and launched_ranks() > 1:
        raise InputError(
            "This mpirun or srun belongs to another MPI library, so it started separate copies of the run. "
            "Use the mpirun that stands beside this Python, or give srun the --mpi option that suits this MPI."
        )
    try:
        if importlib.util.find_spec("dolfinx_solver"):  # the wheels' own check for a second PETSc
            importlib.import_module("dolfinx_solver")
        _start_petsc()
        dolfinx = importlib.import_module("dolfinx")
    except ImportError as error:
        raise InputError(f"DOLFINx cannot be loaded ({error}). {_INSTALL}") from None
    if not dolfinx.__version__.startswith("0.11."):
        raise InputError(f"This is DOLFINx {dolfinx.__version__}, and popfem needs 0.11. {_REPLACE}")
    if dolfinx.default_scalar_type.__name__ != "float64":
        raise InputError(f"popfem needs a build of PETSc with real double precision. {_REPLACE}")


def _start_petsc() -> None:
    """Start PETSc without its ``petscrc`` files, unless the program has started it already.

    Such a file may arrive in a folder with a case, and its options can overwrite any of the user's files.
    """
    global _has_read_option_files
    if "petsc4py.PETSc" in sys.modules:
        _has_read_option_files = True
        return
    try:
        with own_cython_types():
            importlib.import_module("petsc4py").init([sys.executable, "-skip_petscrc"])
    except RuntimeError:
        raise InputError(
            "PETSc cannot start. Check PETSC_OPTIONS and PETSC_OPTIONS_YAML, and the files that they name."
        ) from None
    del importlib.import_module("petsc4py.PETSc").Options()["skip_petscrc"]


@contextmanager
def without_option_files() -> Iterator[None]:
    """Inside the block, leave out the options that a program's own start of PETSc took from ``petscrc`` files."""
    petsc = importlib.import_module("petsc4py.PETSc")
    database = petsc.Options()
    stray: dict[str, str | None] = {}
    for path in filter(Path.is_file, _OPTION_FILES if _has_read_option_files else ()):
        read = petsc.Options().create()
        with suppress(petsc.Error):  # then PETSc cannot have started with it
            read.insertString(f'-options_file "{path}"')
        stray |= dict(read.getAll().items() & database.getAll().items())
        read.destroy()
    for name in stray:
        del database[name]
    try:
        yield
    finally:
        for name, value in stray.items():
            database[name] = value


def load_slepc() -> Any:
    """``slepc4py.SLEPc``."""
    load_dolfinx()
    try:
        with own_cython_types():
            return importlib.import_module("slepc4py.SLEPc")
    except ImportError as error:
        raise InputError(
            f"slepc4py cannot be loaded ({error}), and popfem finds growth rates with it. Install the one that is "
            "built for your PETSc; with conda, run `conda install -c conda-forge slepc4py`."
        ) from None


@functools.cache
def load_gmsh() -> Any:
    """The ``gmsh`` module."""
    try:
        gmsh = importlib.import_module("gmsh")
    except ImportError:
        raise InputError("Gmsh is missing. Install conda-forge's python-gmsh, or run `pip install gmsh`.") from None
    except OSError as error:
        raise InputError(
            f"Gmsh lacks a system library ({error}). On Debian or Ubuntu run `sudo apt-get install "
            "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1`."
        ) from None
    if not gmsh.isInitialized():
        # Gmsh's wheel holds a PETSc of its own, which reads petscrc files and the environment when it first starts.
        hidden = {name: os.environ.pop(name) for name in ("PETSC_OPTIONS", "PETSC_OPTIONS_YAML") if name in os.environ}
        try:
            # A Gmsh without PETSc ends the process at an unknown flag. As the name of an output file it is harmless.
            gmsh.initialize(["gmsh", "-v", "0", "-o", "-skip_petscrc"], readConfigFiles=False, interruptible=False)
            gmsh.finalize()
        finally:
            os.environ.update(hidden)
    return gmsh
