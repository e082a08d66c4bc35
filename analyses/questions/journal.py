"""The finished runs of a sweep on disk, from which it carries on after an interruption."""

import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from popfem.analyses.questions.plan import Plan
from popfem.runtime.errors import InputError

_FOLDER = ".popfem-sweep"
_FORMAT = "0.1.0"  # the version that first wrote a journal of this kind


class Journal:
    """A file for each run, so that ranks never share one. No method communicates."""

    def __init__(
        self, out: Path, identity: Sequence[Mapping[str, str]], plan: Plan, plots: bool, part: str = ""
    ) -> None:
        """``identity`` is all that the model's answers depend on. Several journals in a folder each have a ``part``."""
        self._out, self._folder = out, out / f"{_FOLDER}{part}"
        described = [_FORMAT, *identity, plan.keys, plan.values.tolist(), plots]
        self._digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()

    def open(self, resume: bool) -> None:
        """Keep the runs of this very sweep. Those of another are dropped, or refused if it was to ``resume``."""
        if (mark := self._folder / self._digest).exists():
            return
        if resume and any(self._folder.glob("*.npz")):
            raise InputError(
                f"--resume: the work in {self._out} had another case, other values or other options. Restore them, "
                "or leave out --resume to start afresh."
            )
        self.discard()
        self._folder.mkdir(parents=True)
        mark.touch()

    def write(self, run: int, found: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Keep a run's findings, and what was sampled of its density."""
        with (draft := self._folder / f"{run}.draft").open("wb") as file:
            np.savez(
                file, found=np.frombuffer(json.dumps(found).encode(), dtype=np.uint8), sweep=self._digest, **arrays
            )
        draft.replace(draft.with_suffix(".npz"))

    def read(self) -> Iterator[tuple[int, dict[str, Any], dict[str, np.ndarray]]]:
        """What ``write`` was given. A file that is damaged, or is of another sweep, is left out."""
        for path in self._folder.glob("*.npz"):
            with suppress(OSError, ValueError, LookupError, EOFError, BadZipFile), path.open("rb") as file:
                arrays = dict(np.load(file))
                if arrays.pop("sweep", self._digest) == self._digest:
                    yield int(path.stem), json.loads(arrays.pop("found").tobytes()), arrays

    def discard(self) -> None:
        """Remove it, once the sweep is saved or has nothing to save."""
        shutil.rmtree(self._folder, ignore_errors=True)
