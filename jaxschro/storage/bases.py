"""The modes that rows share. A folder holds each basis once, in a file named by its digest."""

import threading
from pathlib import Path

from jaxschro.space.wave import Wave
from jaxschro.storage.archive import read_archive, storing, write_archive
from jaxschro.waves.modal import ModeShapes


class MissingBasis(Exception):
    """Its file is absent or damaged, so the rows that need it count as not stored."""


class Bases:
    """Reads or writes each file at most once. Several threads may write."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._lock = folder, threading.Lock()
        self._read: dict[str, ModeShapes | None] = {}
        self._written: set[str] = set()

    def write(self, shapes: ModeShapes) -> str:
        """Returns their digest. A file that this run has not read may be damaged, so it goes."""
        digest, modes = shapes.digest, shapes.splines
        with self._lock:
            if digest not in self._written and not self._read.get(digest):
                with storing(self.folder):
                    self.folder.mkdir(exist_ok=True)
                content = modes.nodes, modes.coefficients, bool(modes.periodic)
                write_archive(self.folder / f"{digest}.npz", content)
                self._written.add(digest)
        return digest

    def read(self, digest: str) -> ModeShapes:
        if digest not in self._read:
            content = read_archive(self.folder / f"{digest}.npz")
            found = ModeShapes(Wave(*content)) if content else None
            self._read[digest] = found if found and found.digest == digest else None
        if (shapes := self._read[digest]) is None:
            raise MissingBasis
        return shapes
