"""Writing a folder of results without harming earlier results or other people's files.

New files gather in a staging folder. The summary is the last to arrive there, and commits them: a run that is killed
before then leaves the earlier results untouched, and after then whoever next uses the folder finishes the move.
"""

import errno
import fcntl
import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from popfem.runtime.errors import InputError
from popfem.runtime.parallel import on_root

SUMMARY = "summary.json"
_STAGING = ".popfem-staging"
_LEASE_SECONDS = 15


def check_folder(folder: Path) -> None:
    """Refuse at once, before any solving, a folder that results could not go into. Collective."""

    def check() -> None:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise InputError(f"--out {folder}: {existing} is a file. Name a folder.")
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise InputError(f"--out {folder}: cannot be written ({error.strerror}). Name another folder.") from None
        finish_saving(folder)
        _refuse_strangers(folder, [SUMMARY, "case.toml", "report.html"])

    on_root(check)


@contextmanager
def staged(folder: Path, summary: dict[str, Any]) -> Iterator[Path]:
    """A scratch folder whose files replace the earlier results once all of them are written. Collective.

    ``summary`` gains the list of files, by which a later run knows what it may replace.
    """
    staging = folder / _STAGING

    def prepare() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        held.enter_context(_locked(folder))
        _move_in(folder)
        held.callback(discard_unless_committed)
        discard_unless_committed()
        staging.mkdir()

    def discard_unless_committed() -> None:
        if not (staging / SUMMARY).exists():
            shutil.rmtree(staging, ignore_errors=True)

    def commit() -> None:
        names = [*sorted(path.name for path in staging.iterdir()), SUMMARY]
        _refuse_strangers(folder, names)
        (draft := staging / ".summary").write_text(as_json({**summary, "files": names}) + "\n", encoding="utf-8")
        draft.replace(staging / SUMMARY)
        _move_in(folder)

    with ExitStack() as held:
        on_root(prepare)
        yield staging
        on_root(commit)


def finish_saving(folder: Path) -> None:
    """Put in place any results that were complete when their run was killed."""
    if (folder / _STAGING / SUMMARY).exists():
        with _locked(folder):
            _move_in(folder)


def as_json(summary: dict[str, Any]) -> str:
    """Strict JSON, with null for a number that is not finite."""
    return json.dumps(json.loads(json.dumps(summary), parse_constant=lambda _: None), indent=2)


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Refuse any other sweep into this folder meanwhile."""
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder, "sweep-", wait=False):
        yield


@contextmanager
def _locked(folder: Path, kind: str = "", wait: bool = True) -> Iterator[None]:
    """Keep other runs out of the folder. Neither kind of lock outlasts a run that is killed."""
    busy = InputError(f"--out {folder}: another sweep is writing there. Wait for it, or name another folder.")
    with (folder / f".popfem-{kind}lock").open("a") as file, ExitStack() as held:
        try:
            fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise busy from None
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            from filelock import SoftFileLease, Timeout  # slow to import, and only for a file system that has no locks

            patience = -1 if wait else 2 * _LEASE_SECONDS  # in which the lease of a killed run ends
            try:
                held.enter_context(
                    SoftFileLease(folder / f".popfem-{kind}lease", lease_duration=_LEASE_SECONDS, timeout=patience)
                )
            except Timeout:
                raise busy from None
        yield


def _move_in(folder: Path) -> None:
    """Replace the earlier results by the committed ones, if there are any. It may be cut short, and repeated."""
    staging = folder / _STAGING
    if not (arriving := _listed(staging)):
        return
    for name in _own_files(folder) - {SUMMARY}:
        if name not in arriving or (staging / name).exists():  # deleting would take longer
            (folder / name).replace(staging / f".earlier-{name}")
    for name in arriving:  # the summary is last
        if (staging / name).exists():
            (staging / name).replace(folder / name)
    shutil.rmtree(staging, ignore_errors=True)


def _listed(folder: Path) -> list[str]:
    """The files that a summary of ours names."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        return [Path(name).name for name in summary["files"]] if "popfem" in summary["versions"] else []
    except (OSError, ValueError, LookupError, TypeError):
        return []


def _own_files(folder: Path) -> set[str]:
    return {path.name for path in folder.iterdir()}.intersection(listed) if (listed := _listed(folder)) else set()


def _refuse_strangers(folder: Path, names: list[str]) -> None:
    own = _own_files(folder)
    for name in names:
        if (folder / name).exists() and name not in own:
            raise InputError(
                f"{folder / name} was not written by popfem and would be overwritten. Choose another --out."
            )
