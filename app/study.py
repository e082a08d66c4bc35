"""What the page shows: the open case, its answers and the work in hand. It lives in the server's event loop."""

import asyncio
import hashlib
import re
import shlex
import tomllib
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import PurePath
from typing import Any

from popfem.app import work
from popfem.app.draft import Draft
from popfem.app.editing import written
from popfem.app.folder import Folder
from popfem.app.form import groups_of, located, rates_of
from popfem.app.plane import Plane
from popfem.app.scenarios import changes_since
from popfem.app.worker import Worker
from popfem.results.explorer.places import marks_in
from popfem.runtime.errors import InputError, PopfemError
from popfem.runtime.progress import Watcher


class Study:
    """It publishes its state in parts. Each answer says which state of the case it is ``of``, by that state's digest.

    Quick answers, checked ones and questions have a worker each, so that none waits for a slower kind.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder, self.version, self.plane = folder, 0, Plane()
        self.quick, self.checked, self.asked = (Worker(folder.root, niceness) for niceness in (0, 10, 10))
        self._draft: Draft | None = None
        self._parts: dict[str, tuple[int, Any]] = {}
        self._news = asyncio.Event()
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._tables: dict[str, Any] = {}
        self._state = self._mistake = ""

    @property
    def draft(self) -> Draft:
        """That of the open case."""
        if self._draft is None:
            raise InputError("No case is open. Choose one first.")
        return self._draft

    def warm_up(self) -> None:
        """Start the workers that every case needs."""
        self._publish("case", None)
        for name, worker in (("quick", self.quick), ("checked", self.checked)):
            self._start(f"warming {name}", worker.call(work.get_ready))

    def close(self) -> None:
        """End the workers."""
        for worker in (self.quick, self.checked, self.asked):
            worker.close()

    async def since(self, version: int, patience: float) -> dict[str, Any]:
        """The parts that are newer than a version, once there are any or so many seconds have passed."""
        with suppress(TimeoutError):
            if version == self.version:
                await asyncio.wait_for(self._news.wait(), patience)
        return {"version": self.version} | {name: part for name, (at, part) in self._parts.items() if at > version}

    def open(self, draft: Draft) -> None:
        """Go over to another case."""
        self.cancel(*(name for name in self._tasks if not name.startswith("warming")))
        self._draft, self._state, self.plane = draft, "", Plane()
        for name in ("outline", "answer", "solving", *work.QUESTIONS):
            self._publish(name, draft.answers.get(name))
        self.changed()

    def changed(self, again: bool = False) -> None:
        """Keep the draft and show it. Solve it if it means something new, or ``again``."""
        self.draft.keep(self.folder)
        try:
            self._tables, fault = tomllib.loads(self.draft.text), ""
        except (ValueError, RecursionError) as error:
            self._tables, fault = {}, f"This is not valid TOML. {error}. Put formulas and names in straight quotes."
        state = hashlib.sha256(repr((self.draft.name, self._tables, fault)).encode()).hexdigest()
        if again or state != self._state:
            self._state, self._mistake = state, fault
            self.cancel("solving", "outline", "run")
            if not fault:
                self._start("outline", self._outline(self._source))
                self._start("solving", self._solve(self._source, state))
        self._show_case()

    def ask(self, question: str, options: dict[str, Any]) -> None:
        """Begin one of the ``QUESTIONS``, whose files go where the command would put them, but under out/app."""
        name = PurePath(self.draft.name)
        words = [word.format(**options) for word in work.QUESTIONS[question]]
        about = {"of": self._state, "command": shlex.join(["popfem", question, str(name), *words])}
        about["folder"] = f"out/app/{name.with_suffix('')}{'' if question == 'run' else f'-{question}'}"
        self._start(question, self._answer(self.draft, self._source, question, options, about))

    def cancel(self, *names: str) -> None:
        """Stop "solving", or a question."""
        for name in names:
            if (task := self._tasks.pop(name, None)) and task.cancel() and name != "outline":
                self._publish(name, {"status": "cancelled"})

    @property
    def _source(self) -> work.Source:
        return work.Source(self.draft.text, self.folder.at(self.draft.name))

    def _publish(self, name: str, part: Any) -> None:
        self.version += 1
        self._parts[name] = self.version, part
        self._news.set()
        self._news = asyncio.Event()

    def _start(self, name: str, job: Coroutine[Any, Any, Any]) -> None:
        self.cancel(name)
        self._tasks[name] = asyncio.create_task(job)

    def _watcher(self, name: str, stage: str) -> Watcher:
        """What shows the progress of the current task, from now on."""
        task = asyncio.current_task()

        def watch(activity: str, fraction: float | None) -> None:
            if self._tasks.get(name) is task:
                self._publish(name, {"status": "working", "stage": stage, "activity": activity, "fraction": fraction})

        watch("Starting", None)
        return watch

    def _show_case(self) -> None:
        draft, tables, mistake = self.draft, self._tables, None
        if self._mistake:
            mistake = located(self._mistake, draft.text, tables)
            if not tables:
                at = re.search(r"at line (\d+)", self._mistake)
                mistake["line"] = int(at[1]) if at else draft.text.count("\n")
        changes = []
        with suppress(ValueError):  # the base may not be valid
            changes = changes_since(tomllib.loads(draft.base), tables) if tables else []
        case = {
            "name": draft.name,
            "text": draft.text,
            "state": self._state,
            "tables": tables,
            "mistake": mistake,
            "isSaved": draft.text == draft.saved and self.folder.at(draft.name).exists(),
            "isOvertaken": draft.is_overtaken(self.folder),
            "canUndo": bool(draft.past),
            "canRedo": bool(draft.future),
            "groups": groups_of(tables),
            "rates": rates_of(tables),
            "marks": marks_in(tables, self.plane.dimension, self.plane.to_plane) if self.plane.dimension else [],
            "changes": [{"key": key, "text": None if value is None else written(value)} for key, value in changes],
        }
        self._publish("case", case)

    async def _outline(self, source: work.Source) -> None:
        with suppress(PopfemError):  # solving meets the same fault, and tells of it
            found = await self.checked.call(work.outline, source)
            self.plane = Plane(found["dimension"], found.pop("plane", None))
            if found != self._parts["outline"][1]:
                self._publish("outline", found)
            self._show_case()

    async def _solve(self, source: work.Source, state: str) -> None:
        for worker, stage in ((self.quick, "quick"), (self.checked, "checked")):
            try:
                watcher = self._watcher("solving", stage)
                found = await worker.call(work.answer, source, stage == "quick", watcher=watcher)
                self._publish("answer", found | {"of": state})
                outcome = {"status": "done"}
            except InputError as error:
                self._mistake, outcome = str(error), {"status": "mistaken"}
                self._show_case()
                break
            except PopfemError as error:  # the finer mesh may succeed where the coarse one has failed
                outcome = {"status": "failed", "message": str(error)}
        self._publish("solving", outcome)

    async def _answer(
        self, draft: Draft, source: work.Source, question: str, options: dict[str, Any], about: dict[str, Any]
    ) -> None:
        watcher = self._watcher(question, question)
        try:
            if question == "run" and (solving := self._tasks.get("solving")):
                await asyncio.wait([solving])  # whose answer it saves
            worker, out = self.checked if question == "run" else self.asked, self.folder.at(about["folder"])
            files = await worker.call(work.ask, source, question, options, out, watcher=watcher)
            draft.answers[question] = outcome = about | {"status": "done", "files": files, "serial": self.version}
            draft.keep(self.folder)
        except (PopfemError, OSError) as error:
            outcome = about | {"status": "failed", "message": str(error)}
        self._publish(question, outcome)
