"""Checkpoints: a run's state on disk, to be carried on from on any number of ranks.

A folder holds ``checkpoint.json`` and one ``.npz`` file for each rank and array. An array has a row for each
cell, under the cell's number in the whole mesh. The JSON file names the arrays and is replaced last, so a kill
leaves the earlier checkpoint whole.

A run marches several times, to estimate its error and to refine. Each march keeps a checkpoint of its own. A resumed
run makes the same choices again, and each of its marches carries on from where it had got to.
"""

import copy
import hashlib
import json
import shutil
import time
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from popfem.analyses.resolution import Resolution
from popfem.analyses.summary import FORMAT
from popfem.cases.base import Case
from popfem.cases.geometry import EDITION
from popfem.meshes.domain import Domain
from popfem.meshes.landscape import MAX_HALVINGS
from popfem.problems.fingerprint import fingerprint, first_difference
from popfem.runtime.cellwise import read_cellwise, write_cellwise
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import anywhere, from_root, on_root, together, world

_INDEX = "checkpoint.json"
_SECONDS = 5.0


@dataclass
class Snapshot:
    """What one checkpoint holds: a JSON record, and arrays with a row for each of this rank's cells.

    The ``lasting`` arrays never change, so each is written once. They are read back among the others.
    """

    record: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    lasting: dict[str, np.ndarray] = field(default_factory=dict)

    def unknowns(self, name: str, space: Any) -> np.ndarray:
        """An array that holds the unknowns of each cell, as this rank's unknowns of a space, ghosts included."""
        cells, rows = space.dofmap.list, self.arrays[name]
        values = np.empty((cells.max(initial=-1) + 1, *rows.shape[2:]))
        values[cells] = rows
        return values


@dataclass(frozen=True)
class Nowhere:
    """Stands for the domain of a model without space. It is one cell, which every rank holds."""

    original_cells = np.zeros(1, dtype=int)
    nodes = np.zeros((1, 1, 1))
    halvings, extent = 0, 1.0


class Checkpoints:
    """Writes and reads the checkpoint in one folder. Every method is collective."""

    def __init__(self, folder: Path, case: Case, resume: bool, seconds: float | None = None) -> None:
        """Without ``seconds``, the interval is 5 s, or longer if writing would take over 5% of the run."""
        self._folder, self._resume, self._seconds = folder, resume, seconds
        self._case = from_root(lambda: fingerprint(case))
        self._top, self._march, self._has_marched = folder, "", False
        self._stale = [] if resume else [folder]  # shared by all marches: an earlier run's, until the first write
        self._next = time.monotonic() + (_SECONDS if seconds is None else seconds)
        self._lasting: dict[str, list[str]] = {}
        on_root(self._refuse_strangers)
        self.warnings: list[str] = []
        if resume and not from_root(lambda: any(folder.rglob(_INDEX))):
            self.warnings.append(f"There was no checkpoint in {folder}, so the run began at its start.")
        if self._case.sources and (index := self._resumed()) and "sources" not in index:
            self.warnings.append(
                "The checkpoint is from an earlier popfem, and cannot show a change in "
                f"{' or '.join(self._case.sources)}. If there was one, run again without --resume."
            )

    def of_march(self, resolution: Resolution) -> "Checkpoints":
        """Those of the march at one resolution.

        The first march of a run has the folder itself, and others one inside.
        """
        own, first, self._has_marched = copy.copy(self), not self._has_marched, True
        march = (
            resolution,
            sorted(self._case.values.items()),
            *filter(None, [getattr(resolution, "kernel_halvings", 0)]),
        )
        own._march = hashlib.sha256(repr(march).encode()).hexdigest()[:16]
        own._march = "" if first and self.is_of_fixed_resolution() else own._march  # so it stays, if resumed again
        own._folder, own._lasting = self._top if first else self._top / f"march-{own._march}", {}
        own._next = time.monotonic() + (_SECONDS if self._seconds is None else self._seconds)
        return own

    def is_of_fixed_resolution(self) -> bool:
        """Whether the checkpoint to resume from names no march, and so was made at the case's own resolution."""
        index = self._resumed()
        return index is not None and "march" not in index

    def _refuse_strangers(self) -> None:
        if self._folder.exists() and not (self._folder / ".popfem").exists():
            raise InputError(
                f"{self._folder} was not written by popfem and would be overwritten. Choose another --out."
            )

    def most_halvings(self) -> int:
        """The limit under which the mesh is made as that of the checkpoint was. One that names none had none."""
        index = self._resumed()
        return MAX_HALVINGS if index is None else int(index.get("halvings", 0))

    def edition(self) -> int:
        """That of the rules by which its mesh was made. The first two told only whether it was graded."""
        index = self._resumed()
        return EDITION if index is None else int(index.get("edition", index.get("graded", 0)))

    def due(self) -> bool:
        """Whether it is time for one."""
        return bool(world().bcast(time.monotonic() >= self._next))

    def write(self, domain: Domain | Nowhere, snapshot: Snapshot) -> None:
        """Replace the checkpoint with this snapshot."""
        cells, lasting = domain.original_cells, {**snapshot.lasting, "nodes": domain.nodes}
        began, edition, stamp = time.monotonic(), self.edition(), from_root(self._prepare)
        for name in sorted(lasting.keys() - self._lasting.keys()):
            self._lasting[name] = write_cellwise(self._folder, f"{stamp}-{name}", cells, lasting[name])
        arrays = self._lasting | {
            name: write_cellwise(self._folder, f"{stamp}-{name}", cells, rows) for name, rows in snapshot.arrays.items()
        }

        def publish() -> None:
            draft = self._folder / f"{stamp}.json"
            index = {"format": FORMAT, "case": self._case.values, "sources": self._case.sources}
            index |= {"halvings": domain.halvings, "edition": edition}
            index |= {"march": self._march} if self._march else {}
            draft.write_text(json.dumps(index | {"record": snapshot.record, "arrays": arrays}))
            draft.replace(self._folder / _INDEX)
            for path in set(self._folder.glob("*.npz")) - {
                self._folder / file for files in arrays.values() for file in files
            }:
                path.unlink()

        on_root(publish)
        now = time.monotonic()
        self._next = now + (max(_SECONDS, 20 * (now - began)) if self._seconds is None else self._seconds)

    def _prepare(self) -> str:
        while self._stale:
            shutil.rmtree(self._stale.pop(), ignore_errors=True)
        self._folder.mkdir(parents=True, exist_ok=True)
        (self._top / ".popfem").touch()
        return uuid.uuid4().hex[:8]

    def read(self, domain: Domain | Nowhere) -> Snapshot | None:
        """The stored snapshot; None unless resuming from a checkpoint."""
        index = self._resumed()
        if index is None or index.get("march", self._march) != self._march:
            return None
        cells = domain.original_cells
        arrays = together(
            lambda: {name: read_cellwise(self._folder, files, cells) for name, files in index["arrays"].items()}
        )
        nodes = arrays.pop("nodes")
        if anywhere(nodes.shape != domain.nodes.shape or np.abs(nodes - domain.nodes) > 1e-9 * domain.extent):
            raise InputError(f"{self._folder} was made on another mesh, perhaps by another Gmsh. Run without --resume.")
        return Snapshot(index["record"], arrays)

    def _resumed(self) -> dict[str, Any] | None:
        """The index of the checkpoint to resume from, on every rank; None if there is none, or the run starts anew."""
        return from_root(self._index) if self._resume else None

    def _index(self) -> dict[str, Any] | None:
        if not (self._folder / _INDEX).exists():
            return None
        try:
            index: dict[str, Any] = json.loads((self._folder / _INDEX).read_text())
            version, stored = index["format"], dict(index["case"])
            sources = dict(index.get("sources", self._case.sources))
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._folder / _INDEX} is damaged. Run without --resume.") from None
        if version != FORMAT:
            raise InputError(
                f"{self._folder} has format {version}, from a later popfem. Upgrade, or run without --resume."
            )
        if changed := first_difference(stored, self._case.values) or first_difference(sources, self._case.sources):
            subject = changed if changed in stored | self._case.values else changed[0].upper() + changed[1:]
            raise InputError(
                f"{subject} differs from the run in {self._folder}. Change it back, or run without --resume."
            )
        return index


def discard(folder: Path) -> None:
    """Remove a checkpoint whose run has been saved. Collective."""
    on_root(lambda: shutil.rmtree(folder) if (folder / ".popfem").exists() else None)
