"""The folder where the app was started, which is all that it reads and writes."""

import filecmp
import re
import shutil
from collections.abc import AsyncIterable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from popfem.cases.text import read_text
from popfem.runtime.confinement import lies_in
from popfem.runtime.errors import InputError

RASTERS = (".tif", ".tiff", ".asc", ".nc", ".nc4")
MAPS = (".geojson", ".gpkg", ".shp", ".kml", ".kmz", ".zip")
_COMPANIONS = (".prj", ".shx", ".dbf", ".cpg", ".tfw", ".xml", ".csv", ".xlsx")
MOST_UPLOAD, MOST_TEXT = 500 * 10**6, 10**6  # bytes
_MOST_LISTED = 200


class Folder:
    """Its files go by their paths within it."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()

    def at(self, name: str | Path) -> Path:
        """The path of a file, which need not exist. Raises an InputError if it is not under the folder."""
        if not lies_in(self.root, path := self.root / name):
            raise InputError(f"{name} lies outside the folder where the app was started. Copy it there.")
        return path

    def case_at(self, name: str) -> Path:
        """The same for a case file."""
        if (path := self.at(name)).suffix != ".toml" or (path.exists() and path.stat().st_size > MOST_TEXT):
            raise InputError(f"{name} is no case file. Its name must end in .toml, and it must be under 1 MB.")
        return path

    def cases(self) -> list[str]:
        """The case files, apart from the copies among results."""

        def is_case(name: str) -> bool:
            with suppress(InputError):
                is_result = (path := self.case_at(name)).with_name("summary.json").exists()
                return not is_result and bool(re.search(r"^model\s*=", read_text(path), re.MULTILINE))
            return False

        return list(filter(is_case, self.files([".toml"])))

    def files(self, endings: Collection[str]) -> list[str]:
        """Those with these endings, in the folder and one level down."""
        paths = (path for pattern in ("[!.]*", "[!.]*/[!.]*") for path in sorted(self.root.glob(pattern)))
        found = (path for path in paths if path.suffix.lower() in endings and lies_in(self.root, path))
        return [path.relative_to(self.root).as_posix() for path in found if path.is_file()][:_MOST_LISTED]

    def write(self, name: str, content: bytes) -> None:
        """Replace a file as a whole, so that a kill leaves either the old one or the new."""
        with _beside(path := self.at(name).resolve()) as part:
            part.write_bytes(content)
            if path.exists():
                shutil.copymode(path, part)
            part.replace(path)

    async def receive(self, name: str, chunks: AsyncIterable[bytes]) -> None:
        """Keep an uploaded file, unless another has its name."""
        endings = (*RASTERS, *MAPS, *_COMPANIONS, ".toml")
        if Path(name).name != name or name.startswith(".") or Path(name).suffix.lower() not in endings:
            raise InputError(f"{name} cannot be uploaded. Choose a file that ends in one of {', '.join(endings)}.")
        with _beside(path := self.at(name)) as part:
            with part.open("wb") as file:
                async for chunk in chunks:
                    file.write(chunk)
            if path.exists() and not filecmp.cmp(path, part, shallow=False):
                raise InputError(f"The folder has another file called {name}. Rename yours, and upload it again.")
            if not path.exists():
                part.replace(path)


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """A hidden name in the same folder, whose file does not outlast the block."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield (part := path.with_name(f".popfem-{uuid4().hex}"))
    finally:
        part.unlink(missing_ok=True)
