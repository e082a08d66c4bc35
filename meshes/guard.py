"""Making users' Gmsh files safe to open.

Gmsh's script language can run shell commands, read the environment, and read and write files. Gmsh also runs as a
script any ``.msh`` file that lacks a mesh header, and any ``.opt`` file beside the one it opens. So it is only
ever shown a copy, alone in a fresh folder, made by one of the functions here.
"""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from popfem.cases.text import decode, read_bytes, read_text
from popfem.runtime.errors import InputError

# The words of Gmsh 4.15's grammar that reach outside the script. ``sealed`` stops those that a later release may add.
_REFUSED = (
    "System Merge Include(?!Boundary|Embedded) Onelab ExternalProcess CommandLine Plugin Solver ShapeFromFile "
    "ListFromFile FileExists AbsolutePath GetEnv GmshExecutableName CreateDir RenameFile DeleteFile SendToServer "
    "StringToName S2N Sleep"
)
# These only print, save, quit or set up the window, and are common in honest scripts.
_SKIPPED = "Print Save(?!All) Exit General"
# The options by which fields name files. Elsewhere they are ordinary names of variables.
_PATH_OPTIONS = "FileName p4estFileToLoad"
_WORDS = re.compile("|".join(f"{_REFUSED} {_SKIPPED} {_PATH_OPTIONS}".split()))
_COMMANDS = re.compile(
    r"\b(NonBlockingSystemCall|SystemCall|OnelabRun|MergeWithBoundingBox|General(?=\s*\.)|"
    + "|".join(_REFUSED.split())
    + r")\b"
)
#: The size fields that compute from the script alone.
_FIELDS = (
    "Attractor AttractorAnisoCurve Ball BoundaryLayer Box Constant Curvature Cylinder Distance Extend Frustum Gradient "
    "IntersectAniso Laplacian LonLat MathEval MathEvalAniso Max MaxEigenHessian Mean Min MinAniso Octree Param "
    "PostView Restrict Threshold"
)
_OTHER_FIELD = re.compile(rf"\bField\s*\[[^;=]*\]\s*=\s*(?!(?:{'|'.join(_FIELDS.split())})\b)([A-Za-z_]\w*)")
# Scripts use these to time and label their output. They are fixed, so that the mesh cannot depend on them.
_OF_THE_MACHINE = {"Cpu": "0", "Memory": "0", "TotalMemory": "0", "Today": '""', "CurrentFileName": '"script.geo"'}
_STRING = r""""[^"]*"|'[^']*'"""
_OUTPUT = r"Printf?|Save|Exit|General(?=[\w\s.]*[-+*/]?=(?!=))|Mesh\s*\.\s*(?:Save(?!All\b)|PartitionCreateGhost)\w+"
_SKIPPED_STATEMENT = re.compile(rf"""({_STRING})|(?<![\w.])(?:{_OUTPUT})\b(?:{_STRING}|[^;"'])*;""")
_BREAK = "_zq_"


@contextmanager
def sealed(spare_files: int) -> Iterator[None]:
    """Leave this process no environment, and let it open only so many more files at once (0 or 1).

    It is for the child process in which Gmsh runs a script, which itself takes one file while it is read.
    """
    environment, limits = dict(os.environ), resource.getrlimit(resource.RLIMIT_NOFILE)
    os.close(lowest_free := os.open(os.devnull, os.O_RDONLY))
    os.environ.clear()
    resource.setrlimit(resource.RLIMIT_NOFILE, (lowest_free + spare_files, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        os.environ.update(environment)


def safe_mesh(path: Path) -> bytes:
    """The contents of a ``.msh`` file, certain to start with the header that makes Gmsh read it as data."""
    contents = read_bytes(path)
    if not re.match(rb"\$MeshFormat\s+\S+\s+1\s", contents):  # not binary
        text = re.sub(r"\A\s*(\$Comments.*?\$EndComments\s*)?", "", decode(contents), flags=re.DOTALL)
        contents = (text.rstrip() + "\n").encode()
    if not re.match(rb"\$MeshFormat\s", contents):
        raise InputError(
            f"{path} is not a Gmsh mesh: it does not start with $MeshFormat. Save it from Gmsh in format 4.1 or 2.2."
        )
    return contents


def safe_script(path: Path) -> bytes:
    """A ``.geo`` script that can only make geometry and meshes.

    Commands are refused by name for the sake of a clear message. Safety does not rest on that: wherever else
    a dangerous word stands, even inside a string or a longer name, it is broken in two, so that no way of
    reading the text can find it. ``original_name`` mends the names of groups.
    """
    return _WORDS.sub(lambda word: word[0][0] + _BREAK + word[0][1:], _expanded(path, 0, [])).encode() + b"\n"


def original_name(name: str) -> str:
    """A name as it stood in the user's script."""
    return name.replace(_BREAK, "")


def included_scripts(path: Path) -> list[Path]:
    """The scripts that a ``.geo`` includes, directly or through others."""
    opened: list[Path] = []
    _expanded(path, 0, opened)
    return opened[1:]


def _expanded(path: Path, depth: int, opened: list[Path]) -> str:
    """The script without comments and output statements, with the scripts that it includes written in."""
    if depth > 8:
        raise InputError(f"{path}: Include goes round in a circle. Remove the repeated one.")
    if not os.path.isfile(path):  # noqa: PTH113  Path's own raises on a name that is too long
        raise InputError(f"{opened[0] if opened else path}: there is no file {path} to read. Check the path.")
    opened.append(path)

    def blank(match: re.Match[str]) -> str:
        return match[1] or " " + "\n" * match[0].count("\n")

    text = re.sub(rf"({_STRING})|//[^\n]*|/\*.*?\*/", blank, read_text(path), flags=re.DOTALL)
    text = _SKIPPED_STATEMENT.sub(blank, text)
    text = re.sub(
        rf"({_STRING})|(?<![\w.])({'|'.join(_OF_THE_MACHINE)})\b", lambda m: m[1] or _OF_THE_MACHINE[m[2]], text
    )
    include = rf"""({_STRING})|\bInclude\s*"([^"]+\.geo)"\s*;"""
    code = re.sub(include, lambda match: "\n" * match[0].count("\n"), text)
    if command := _COMMANDS.search(code) or _OTHER_FIELD.search(code):
        line = code.count("\n", 0, command.start(1)) + 1
        raise InputError(
            f"{path}, line {line}: '{command[1]}' is not allowed, since a mesh file may not run commands, open other "
            "files or read the environment. Remove it, or mesh the script in Gmsh yourself and give the .msh file."
        )
    return re.sub(include, lambda match: match[1] or _expanded(path.parent / match[2], depth + 1, opened), text)
