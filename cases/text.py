"""Reading text however an editor or spreadsheet saved it."""

import codecs
import functools
import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

from popfem.cases.archives import unpacked
from popfem.runtime.errors import InputError

MAX_BYTES = 4 * 10**9
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The contents of a user's file."""
    try:
        with unpacked(path, (".csv", ".tsv", ".txt", ".xlsx")) as file:
            if file.stat().st_size > MAX_BYTES:
                raise InputError(f"{path} is larger than {MAX_BYTES // 10**9} GB. Keep only the part that is needed.")
            return file.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def decode(raw: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or else Windows' Western code page."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def is_text(raw: bytes) -> bool:
    """Whether a file's contents are text in an encoding that ``decode`` knows."""
    head = decode(raw[:4096])
    return sum(unicodedata.category(letter) == "Cc" and not letter.isspace() for letter in head) <= 0.02 * len(head)


def read_xml(path: Path) -> ElementTree.Element:
    """The elements of a user's file, without their namespaces. The parser opens no other file."""
    try:
        root = ElementTree.fromstring(read_text(path).lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path.name} is not valid XML ({error}). Export it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def read_text(path: Path) -> str:
    """The text of a user's file."""
    return decode(read_bytes(path))


@functools.lru_cache(maxsize=10_000)
def spaced(text: str) -> str:
    """Text with plain dashes, and single spaces in place of underscores and other spacing."""
    text = re.sub("[‐-―−]", "-", unicodedata.normalize("NFKC", text))
    return re.sub(r"[\s_]+", " ", text).strip(" #")


def folded(text: str) -> str:
    """Text without the differences that people do not mean: case, spacing, underscores and kinds of dash."""
    return spaced(text).casefold()
