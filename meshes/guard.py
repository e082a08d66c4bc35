"""Making users' Gmsh files safe to open.

Gmsh's script language can run shell commands, load other scripts and write files. It also runs as a script
any ``.msh`` file that lacks a mesh header, and any ``.opt`` file beside the one it opens. So Gmsh is only
ever shown a copy, alone in a fresh folder, made by one of the functions here.
"""

import re
from pathlib import Path

from popfem.cases.text import decode, read_bytes, read_text
from popfem.runtime.errors import InputError

_REFUSED = (
    "System Merge Include Onelab ExternalProcess CommandLine Plugin Solver ShapeFromFile "
    "CreateDir RenameFile DeleteFile SendToServer StringToName S2N Sleep"
)
# These only print, save, quit or set up the window, and are common in honest scripts.
_SKIPPED = "Print Save Exit General"
_WORDS = re.compile("|".join(f"{_REFUSED} {_SKIPPED}".split()))
_COMMANDS = re.compile(
    r"\b(NonBlockingSystemCall|SystemCall|OnelabRun|MergeWithBoundingBox|" + "|".join(_REFUSED.split()) + r")\b"
)
_STRING = r""""[^"]*"|'[^']*'"""
_SKIPPED_STATEMENT = re.compile(
    rf"""({_STRING})|(?<![\w.])(?:Printf?|Save|Exit|General|Mesh\s*\.\s*Save\w+)\b(?:{_STRING}|[^;"'])*;"""
)
_BREAK = "_zq_"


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
    opened.append(path)

    def blank(match: re.Match[str]) -> str:
        return match[1] or " " + "\n" * match[0].count("\n")

    text = re.sub(rf"({_STRING})|//[^\n]*|/\*.*?\*/", blank, read_text(path), flags=re.DOTALL)
    text = _SKIPPED_STATEMENT.sub(blank, text)
    include = rf"""({_STRING})|\bInclude\s*"([^"]+\.geo)"\s*;"""
    code = re.sub(include, lambda match: "\n" * match[0].count("\n"), text)
    if command := _COMMANDS.search(code):
        line = code.count("\n", 0, command.start()) + 1
        raise InputError(
            f"{path}, line {line}: '{command[0]}' is not allowed, since a mesh file may not run commands or "
            "open other files. Remove it, or mesh the script in Gmsh yourself and give the .msh file."
        )
    return re.sub(include, lambda match: match[1] or _expanded(path.parent / match[2], depth + 1, opened), text)
