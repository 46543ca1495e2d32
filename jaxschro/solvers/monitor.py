"""What happens between two compiled calls: progress, checkpoints and cancellation."""

import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxschro.storage.archive import DIGEST_LENGTH, read_archive, write_archive
from jaxschro.storage.migration import migrated


class Cancelled(Exception):
    pass


@dataclass
class Monitor:
    folder: Path | None = None  # for checkpoints
    interval: float = 60.0
    report: Callable[[Sequence[str], float], None] = lambda keys, fraction: None
    cancelled: Callable[[], bool] = lambda: False
    blame: Callable[[str], None] = lambda cause: None  # hears what makes the run costly
    _saved_at: dict[str, float] = field(default_factory=dict)

    def resume(self, key: str) -> Any:
        self._saved_at[key] = time.monotonic()
        return None if self.folder is None else read_archive(self.folder / f"{key}.npz", migrated)

    def checkpointed(self) -> set[str]:
        """The names of the runs that have checkpoints. Each starts with the key of its row."""
        return {path.stem for path in self._checkpoints()}

    def passing(
        self, keys: Sequence[str], fraction: float, state: Callable[[int], Any], suffix: str = ""
    ) -> None:
        """Reports runs that go in step, and stores `state(place)` of each if that is due."""
        self.report(keys, fraction)
        waited = time.monotonic() - self._saved_at.setdefault(keys[0], time.monotonic())
        if (self.cancelled() or waited >= self.interval) and fraction < 1 and self.folder:
            for place, key in enumerate(keys):
                write_archive(self.folder / f"{key}{suffix}.npz", state(place))
            self._saved_at[keys[0]] = time.monotonic()

    def check(self) -> None:
        if self.cancelled():
            raise Cancelled

    def forget(self, keys: Collection[str]) -> None:
        """Deletes the checkpoints of these rows, and of their further runs."""
        for path in self._checkpoints():
            if path.name[:DIGEST_LENGTH] in keys:
                with suppress(OSError):
                    path.unlink()

    def _checkpoints(self) -> list[Path]:
        return list(self.folder.glob("*.npz")) if self.folder else []
