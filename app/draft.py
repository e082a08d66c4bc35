"""A case file as it is being edited. Every change is on the disk at once, beside the file and not in it."""

import hashlib
from contextlib import suppress
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from popfem.app.folder import MOST_TEXT, Folder
from popfem.cases.text import read_text
from popfem.runtime.errors import InputError

DRAFTS = ".popfem-app"
_REMEMBERED = 2 * MOST_TEXT  # letters in all the texts that undoing goes back to


class Draft(BaseModel):
    """``saved`` is the file as it was last read or written, and ``base`` what a new scenario differs from."""

    name: str
    text: str
    saved: str
    base: str
    past: list[str] = []
    future: list[str] = []
    gesture: str = ""  # that of the last change. Further changes by the same one are undone with it
    answers: dict[str, dict[str, Any]] = {}  # to the questions that were asked

    @classmethod
    def of(cls, folder: Folder, name: str) -> Self:
        """That of a case file, with any work that was not saved."""
        name, draft = folder.case_at(name).resolve().relative_to(folder.root).as_posix(), None
        with suppress(FileNotFoundError, ValidationError):
            draft = cls.model_validate_json(folder.at(_kept_as(name)).read_bytes())
        if draft and draft.name == name and (draft.text != draft.saved or not draft.is_overtaken(folder)):
            return draft
        if not folder.at(name).is_file():
            raise InputError(f"There is no case file {name}. Check the path, or start the app without one.")
        return cls(name=name, text=(text := read_text(folder.at(name))), saved=text, base=text)

    def keep(self, folder: Folder) -> None:
        """Write it where ``of`` finds it, and note that it was the last to be open."""
        folder.write(_kept_as(self.name), self.model_dump_json().encode())
        folder.write(f"{DRAFTS}/last", self.name.encode())

    def change(self, text: str, gesture: str = "") -> None:
        """Take another text, which can be undone."""
        if len(text) > MOST_TEXT:
            raise InputError("A case in the app must be under 1 MB. Move its long lists into files.")
        if text != self.text:
            if not gesture or gesture != self.gesture:
                self.past.append(self.text)
            while sum(map(len, self.past)) > _REMEMBERED:
                del self.past[0]
            self.text, self.gesture, self.future = text, gesture, []

    def step(self, back: bool) -> None:
        """Undo or redo."""
        source, target = (self.past, self.future) if back else (self.future, self.past)
        if source:
            target.append(self.text)
            self.text, self.gesture = source.pop(), ""

    def is_overtaken(self, folder: Folder) -> bool:
        """Whether something else has changed its file."""
        return (path := folder.at(self.name)).is_file() and read_text(path) != self.saved

    def reread(self, folder: Folder) -> None:
        """Take what its file holds now. That can be undone."""
        self.change(read_text(folder.case_at(self.name)))
        self.saved = self.base = self.text

    def save(self, folder: Folder, name: str) -> None:
        """Write its file, or a new one beside it. Raises an InputError rather than overwrite what it has not read."""
        own, path = folder.at(self.name), folder.case_at(name)
        if path == own and self.is_overtaken(folder):
            raise InputError(f"{name} has changed since it was opened. Save under another name, or read it again.")
        if path != own and (path.exists() or path.parent != own.parent):
            raise InputError(f"{name} exists already, or is not beside {self.name}. Choose another name.")
        ending = "\r\n" if path.exists() and b"\r\n" in path.read_bytes() else "\n"
        folder.write(name, self.text.replace("\n", ending).encode())
        if path != own:
            folder.at(_kept_as(self.name)).unlink(missing_ok=True)
            self.name, self.answers = path.relative_to(folder.root).as_posix(), {}
        self.saved = self.text


def last_open(folder: Folder) -> str | None:
    """The name of the case that was open when the app last ended here."""
    path = folder.at(f"{DRAFTS}/last")
    return read_text(path) if path.is_file() else None


def _kept_as(name: str) -> str:
    return f"{DRAFTS}/{hashlib.sha256(name.encode()).hexdigest()[:16]}.json"
