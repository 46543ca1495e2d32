"""The modes that rows share. A folder holds each basis once, in a file named by its digest."""

import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxschro.space.modal import digest_of
from jaxschro.space.wave import Wave
from jaxschro.storage.archive import read_archive, storing, write_archive


class StoredBasis(NamedTuple):
    digest: str
    modes: Wave
    mesh: np.ndarray  # its distinct nodes


class MissingBasis(Exception):
    """Its file is absent or damaged, so the rows that need it count as not stored."""


class Bases:
    """Reads or writes each file at most once. Several threads may write."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._lock = folder, threading.Lock()
        self._by_digest: dict[str, StoredBasis | None] = {}
        # Each entry keeps its modes alive, so that no other object can take their id.
        self._by_id: dict[int, StoredBasis] = {}

    def write(self, modes: Wave) -> StoredBasis:
        """A file that this run has not read is replaced, since it may be damaged."""
        with self._lock:
            if id(modes) not in self._by_id:
                basis = StoredBasis(digest_of(modes), modes, modes.places)
                if self._by_digest.get(basis.digest) is None:
                    with storing(self.folder):
                        self.folder.mkdir(exist_ok=True)
                    content = modes.nodes, modes.coefficients, bool(modes.periodic)
                    write_archive(self.folder / f"{basis.digest}.npz", content)
                    self._by_digest[basis.digest] = basis
                self._by_id[id(modes)] = basis
            return self._by_id[id(modes)]

    def read(self, digest: str) -> StoredBasis:
        if digest not in self._by_digest:
            self._by_digest[digest] = None
            if content := read_archive(self.folder / f"{digest}.npz"):
                modes = Wave(*content)
                if digest_of(modes) == digest:
                    self._by_digest[digest] = StoredBasis(digest, modes, modes.places)
        if (basis := self._by_digest[digest]) is None:
            raise MissingBasis
        return basis
