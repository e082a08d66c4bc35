"""What a run's answer depends on, in a form that can be stored with a checkpoint and compared."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from popfem.cases.archives import archive_of
from popfem.cases.base import Case
from popfem.cases.fields import walk
from popfem.cases.formulas import Formula, PythonRate
from popfem.cases.rasters.companions import companions
from popfem.forms.formulas import to_ufl
from popfem.forms.tracing import TRACED
from popfem.meshes.dependencies import files_of
from popfem.runtime.errors import InputError, about_file

_WITHOUT_BEARING = ("title", "output.fields", "output.checkpoint_seconds")


@dataclass(frozen=True)
class Fingerprint:
    """``values`` has the case by dotted key, with each file that it names as a hash, and each function as its name.

    ``sources`` has hashes of what lies behind those: the files that are read along with one, and what a function
    returns. Its keys are words for a message. The two stay apart because older checkpoints hold only the first.
    """

    values: dict[str, str]
    sources: dict[str, str]


def fingerprint(case: Case) -> Fingerprint:
    """Everything in a case, and behind it, that bears on the answer."""
    values = {
        key: getattr(value, "__name__", _as_text(value))
        for key, value in walk(dict(case.given))
        if not isinstance(value, dict | list) and key not in _WITHOUT_BEARING and not key.startswith("labels.")
    }
    sources = {}
    for key, value in walk(case):
        if isinstance(value, Path):
            if archive := archive_of(value):
                files = [archive]
            else:
                files = [value, *companions(value).values()] if key.startswith("raster.") else files_of(value)
            values[key], *others = map(_file_digest, files)
            if archive and archive != value:
                others.append(str(value.relative_to(archive)))
            if others:
                sources[f"a file that is read with {key}"] = _digest(others)
        elif isinstance(value, PythonRate):
            sources[f"the Python function of {key}"] = _function_digest(key, value)
        elif isinstance(value, Formula) and value.text == TRACED:
            sources[f"the Python function of {key}"] = _digest([repr(value.tree)])
    return Fingerprint(values, sources)


def first_difference(stored: Mapping[str, str], present: Mapping[str, str]) -> str | None:
    """The first key, in sorted order, that only one has or whose values differ."""
    return min((key for key in {*stored, *present} if stored.get(key) != present.get(key)), default=None)


def _as_text(value: object) -> str:
    text = repr(float(value) if isinstance(value, int) else value)
    return re.sub(r" at 0x[0-9a-f]+", "", text) if callable(value) else text  # an address differs in each process


def _file_digest(path: Path) -> str:
    """A hash of a file, which is read in blocks, as a raster may be larger than the memory."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(about_file(error)) from None


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


def _function_digest(key: str, rate: PythonRate) -> str:
    """A hash of the UFL that the function returns for symbolic arguments.

    That is all that the solve sees of it, so it covers the code, defaults, closures, globals, helpers and any data
    that they read, and leaves out comments, line numbers and the version of Python.
    """
    for cell, dimension in (("triangle", 2), ("interval", 1)):  # a function that takes gradients may suit only one
        mesh = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
        space = ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", cell, 1))
        symbols = {name: ufl.Coefficient(space) for name in sorted(rate.names)}
        try:
            return _expression_digest(to_ufl(key, rate, symbols, ufl.as_ufl), symbols)
        except InputError as error:
            failure = error
    raise failure


def _expression_digest(expression: Any, symbols: Mapping[str, Any]) -> str:
    """A hash of a UFL expression, without the serial numbers that its objects have in this process."""
    digests = {symbol: name for name, symbol in symbols.items()}
    indices: dict[Any, int] = {}
    for node in unique_post_traversal(expression):
        if node in digests:
            continue
        if isinstance(node, ufl.classes.MultiIndex):
            parts = [
                f"i{indices.setdefault(index, len(indices))}" if isinstance(index, ufl.Index) else str(index)
                for index in node
            ]
        elif isinstance(node, ufl.classes.ScalarValue):
            parts = [repr(complex(node.value()))]
        elif isinstance(node, ufl.Constant):
            parts = [repr(np.asarray(getattr(node, "value", 0)).tolist())]
        else:
            parts = [digests[operand] for operand in node.ufl_operands]
        digests[node] = _digest(
            ["number" if isinstance(node, ufl.classes.ScalarValue) else type(node).__name__, *parts]
        )
    return digests[expression]
