"""The processes that draw: they start while a case is solved, and then make its pictures side by side.

They also keep VTK apart, which without an OpenGL library crashes rather than raises. What they are given must be plain
data, for they may load neither MPI nor DOLFINx.
"""

import atexit
import importlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from popfem.runtime.errors import RenderingError
from popfem.runtime.parallel import on_root
from popfem.runtime.workers import Workers

CANNOT_RENDER = "PyVista cannot render here. On Debian or Ubuntu run `sudo apt-get install libosmesa6`."
_CHARTS = ("motion", "species", "age_charts", "fit_charts")
WORKERS = Workers(4, [*(f"popfem.results.{name}" for name in _CHARTS), "pyvista.plotting"])
atexit.register(WORKERS.close)
_begun: ContextVar[list[Future[Any]] | None] = ContextVar("begun", default=None)
_is_painter = False


def start() -> None:
    """Have the painters get ready, without waiting for them."""
    WORKERS.start(_called, "figures.rehearse", Path.cwd(), ())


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
        if (begun := _begun.get()) is None:
            call(function, *arguments)
        else:
            begun.append(WORKERS.submit(_called, function, Path.cwd(), arguments))

    on_root(begin)


def drawing(function: str, *arguments: Any) -> Callable[[Path], None]:
    """The same, as a function of the picture's path, which is the last argument."""
    return lambda path: draw(function, *arguments, path)


@contextmanager
def side_by_side() -> Iterator[None]:
    """Pictures that are begun in the block are drawn meanwhile. Its end waits for all, and raises the first failure.

    Collective.
    """
    begun: list[Future[Any]] = []
    token = _begun.set(begun)
    try:
        yield
    except BaseException:
        begun[:] = [future for future in begun if not future.cancel()]
        raise
    finally:
        _begun.reset(token)
        wait(begun)
    on_root(lambda: [_outcome(future) for future in begun])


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
