"""Writing a folder of results without harming earlier results or other people's files."""

import json
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from popfem.runtime.errors import InputError
from popfem.runtime.parallel import on_root

SUMMARY = "summary.json"
_STAGING = ".popfem-staging"
_LOCK = ".popfem-lock"


def check_folder(folder: Path) -> None:
    """Refuse at once, before any solving, a folder that results could not go into. Collective."""

    def check() -> None:
        _refuse_strangers(folder, [SUMMARY, "case.toml", "report.html"])
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise InputError(f"--out {folder}: {existing} is a file. Name a folder.")

    on_root(check)


@contextmanager
def staged(folder: Path, summary: dict[str, Any]) -> Iterator[Path]:
    """A scratch folder whose files replace the earlier results once all of them are written. Collective.

    ``summary`` gains the list of files, by which a later run knows what it may replace, and is written last.
    """
    from filelock import FileLock  # slow to import, and `popfem check` needs none

    staging = folder / _STAGING

    def prepare() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        held.enter_context(FileLock(folder / _LOCK))
        held.callback(shutil.rmtree, staging, ignore_errors=True)
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()

    def publish() -> None:
        names = [*sorted(path.name for path in staging.iterdir()), SUMMARY]
        _refuse_strangers(folder, names)
        (staging / SUMMARY).write_text(as_json({**summary, "files": names}) + "\n", encoding="utf-8")
        for name in _own_files(folder) - {SUMMARY}:
            path = folder / name
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)
        for name in names:
            (staging / name).replace(folder / name)

    with ExitStack() as held:
        on_root(prepare)
        yield staging
        on_root(publish)


def as_json(summary: dict[str, Any]) -> str:
    """Strict JSON, with null for a number that is not finite."""
    return json.dumps(json.loads(json.dumps(summary), parse_constant=lambda _: None), indent=2)


def _own_files(folder: Path) -> set[str]:
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        listed = set(summary["files"]) if "popfem" in summary["versions"] else set()
    except (OSError, ValueError, LookupError, TypeError):
        return set()
    return listed & {path.name for path in folder.iterdir()}


def _refuse_strangers(folder: Path, names: list[str]) -> None:
    own = _own_files(folder)
    for name in names:
        if (folder / name).exists() and name not in own:
            raise InputError(
                f"{folder / name} was not written by popfem and would be overwritten. Choose another --out."
            )
