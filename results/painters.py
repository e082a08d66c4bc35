"""The processes that draw: they start while a case is solved, and then make its pictures side by side.

They also keep VTK apart, which without an OpenGL library crashes rather than raises. What they are given must be plain
data, for they may load neither MPI nor DOLFINx.
"""

import atexit
import hashlib
import importlib
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from popfem.runtime.errors import RenderingError
from popfem.runtime.parallel import on_root
from popfem.runtime.workers import Workers

CANNOT_RENDER = (
    "PyVista cannot render here. With conda, install conda-forge's mesalib. Otherwise, on Debian or Ubuntu, run "
    "`sudo apt-get install libosmesa6`."
)
_CHARTS = ("motion", "species", "age_charts", "fit_charts")
WORKERS = Workers(4, [*(f"popfem.results.{name}" for name in _CHARTS), "pyvista.plotting"])
atexit.register(WORKERS.close)
#: The pictures under way, each with the file to write if the painter returns its contents.
_begun: ContextVar[list[tuple[Future[Any], Path | None]] | None] = ContextVar("begun", default=None)
_is_ahead: ContextVar[bool] = ContextVar("is_ahead", default=False)
_ahead: dict[bytes, Future[Any]] = {}  # the contents of picture files, by a digest of all that they are drawn from
_earlier: dict[bytes, Future[Any]] = {}
_is_painter = False
_NICENESS = 5  # so that the solver keeps a core to itself


def start() -> None:
    """Have the painters get ready, without waiting for them."""
    WORKERS.start(_called, "painters.get_ready", Path.cwd(), ())


def get_ready() -> None:
    """A painter's first call."""
    os.nice(_NICENESS)
    _named("figures.rehearse")()


def call(function: str, *arguments: Any) -> Any:
    """What a function of this package, such as "raster.triangles_shown", returns in a painter."""
    if _is_painter:
        return _named(function)(*arguments)
    return _outcome(WORKERS.submit(_called, function, Path.cwd(), arguments))


def draw(function: str, *arguments: Any) -> None:
    """Call a function that writes a picture, with the first rank's arguments. Collective.

    Inside ``side_by_side`` it returns before the picture is there.
    """

    def begin() -> None:
        if _is_ahead.get():
            _begin_ahead(function, arguments)
        elif (begun := _begun.get()) is None:
            call(function, *arguments)
        elif _ahead and (drawn := _ahead.pop(_digest(function, arguments), None)):
            begun.append((drawn, arguments[-1]))
        else:
            begun.append((WORKERS.submit(_called, function, Path.cwd(), arguments), None))

    on_root(begin)


def drawing(function: str, *arguments: Any) -> Callable[[Path], None]:
    """The same, as a function of the picture's path, which is the last argument."""
    return lambda path: draw(function, *arguments, path)


@contextmanager
def side_by_side() -> Iterator[None]:
    """Pictures that are begun in the block are drawn meanwhile. Its end waits for all, and raises the first failure.

    Collective.
    """
    begun: list[tuple[Future[Any], Path | None]] = []
    token = _begun.set(begun)
    try:
        yield
    except BaseException:
        begun[:] = [one for one in begun if not one[0].cancel()]
        raise
    finally:
        _begun.reset(token)
        _drop_ahead(_ahead)
        wait([future for future, _ in begun])

    def finish() -> None:
        for future, path in begun:
            if path and (outcome := future.result()) and isinstance(outcome[0], bytes):
                path.write_bytes(outcome[0])
        for future, _ in begun:
            _outcome(future)

    on_root(finish)


@contextmanager
def ahead() -> Iterator[None]:
    """Pictures that are begun in the block are drawn meanwhile, and kept in memory in place of any earlier ones.

    The next ``side_by_side`` takes up those that it is asked to draw from the very same data.
    """
    token = _is_ahead.set(True)
    _earlier.update(_ahead)
    _ahead.clear()
    try:
        yield
    finally:
        _is_ahead.reset(token)
        _drop_ahead(_earlier)


def _begin_ahead(function: str, arguments: tuple[Any, ...]) -> None:
    key = _digest(function, arguments)
    if key in _earlier:
        _ahead[key] = _earlier.pop(key)
    else:
        _ahead[key] = WORKERS.submit(_called, "painters.contents", Path.cwd(), (function, *arguments))


def _drop_ahead(pictures: dict[bytes, Future[Any]]) -> None:
    while pictures:
        pictures.popitem()[1].cancel()


def _digest(function: str, arguments: tuple[Any, ...]) -> bytes:
    digest = hashlib.sha256()
    pickler = pickle.Pickler(SimpleNamespace(write=digest.update), protocol=4)
    pickler.fast = True  # or equal data would differ by which of their parts are one object
    pickler.dump((function, *arguments[:-1], arguments[-1].name))
    return digest.digest()


def contents(function: str, *arguments: Any) -> bytes:
    """In a painter: the file that a function writes, whose name is the last argument."""
    with tempfile.TemporaryDirectory() as folder:
        _named(function)(*arguments[:-1], path := Path(folder, arguments[-1].name))
        return path.read_bytes()


def _outcome(future: Future[Any]) -> Any:
    if (outcome := future.result()) is None:
        raise RenderingError(CANNOT_RENDER)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]


def _named(function: str) -> Callable[..., Any]:
    module, name = function.split(".")
    found: Callable[..., Any] = getattr(importlib.import_module(f"popfem.results.{module}"), name)
    return found


def _called(function: str, folder: Path, arguments: tuple[Any, ...]) -> tuple[Any]:
    """In a painter: what the function returns or raises. It is in a tuple, as None would mean a crash."""
    global _is_painter
    _is_painter = True
    try:
        os.chdir(folder)
        return (_named(function)(*arguments),)
    except Exception as error:
        return (error,)
