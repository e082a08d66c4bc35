"""Reading text however an editor or spreadsheet saved it."""

import codecs
import functools
import re
import unicodedata
from pathlib import Path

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
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than {MAX_BYTES // 10**9} GB. Keep only the part that the case needs.")
        return path.read_bytes()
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
