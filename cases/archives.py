"""Files inside a zip, which a path names as if the zip were a folder."""

import os
import shutil
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from popfem.runtime.errors import InputError, about_file, suggest
from popfem.runtime.scratch import scratch_folder

ENDINGS = (".zip", ".kmz")


def archive_of(path: Path) -> Path | None:
    """The zip that a path is, or leads into."""
    return next((one for one in (path, *path.parents) if one.suffix.lower() in ENDINGS and os.path.isfile(one)), None)  # noqa: PTH113


@contextmanager
def unpacked(path: Path, endings: Collection[str]) -> Iterator[Path]:
    """The file itself; or, if it lies in a zip, a copy beside those of its namesakes, such as a ``.prj``.

    A bare zip stands for its one file that has any of these endings.
    """
    if (archive := archive_of(path)) is None:
        yield path
        return
    with scratch_folder() as folder:
        try:
            with zipfile.ZipFile(archive) as contents:
                chosen = _copy(contents, archive, path, endings, folder)
        except (zipfile.BadZipFile, zlib.error, EOFError):
            raise InputError(f"{archive.name} is damaged or cut short. Download it again.") from None
        except (RuntimeError, NotImplementedError):
            raise InputError(f"{archive.name} has a password or an unusual compression. Unpack it first.") from None
        except OSError as error:
            raise InputError(about_file(error)) from None
        yield folder / chosen.name


def _copy(contents: zipfile.ZipFile, archive: Path, path: Path, endings: Collection[str], to: Path) -> PurePosixPath:
    members = {PurePosixPath(one.filename.replace("\\", "/")): one for one in contents.infolist() if not one.is_dir()}
    names = [name for name in members if not name.name.startswith(".")]  # macOS adds a hidden twin of each
    if path != archive:
        if (chosen := PurePosixPath(path.relative_to(archive))) not in names:
            raise InputError(f"{archive.name} holds no {chosen}. {suggest(str(chosen), map(str, names))}")
    elif len(likely := [name for name in names if name.suffix.lower() in endings]) == 1:
        chosen = likely[0]
    else:
        choices = suggest("", (f"{archive.name}/{name}" for name in likely or names))
        raise InputError(f"{archive.name} holds {len(likely)} files of the kind wanted. Name one inside it. {choices}")
    stem = chosen.stem.lower() + "."
    wanted = {chosen, *(name for name in names if name.parent == chosen.parent and name.name.lower().startswith(stem))}
    if (size := sum(members[name].file_size for name in wanted)) > shutil.disk_usage(to).free / 2:
        raise InputError(f"{archive.name} unpacks to {size / 1e9:,.1f} GB, too much for {to.parent}. Set TMPDIR.")
    for name in wanted:
        with contents.open(members[name]) as packed, (to / name.name).open("wb") as copy:
            shutil.copyfileobj(packed, copy)
    return chosen
