"""What happens between two compiled calls: progress, checkpoints and cancellation."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxschro.storage.archive import read_archive, write_archive
from jaxschro.storage.migration import migrated


class Cancelled(Exception):
    pass


@dataclass
class Monitor:
    folder: Path | None = None  # for checkpoints
    interval: float = 60.0
    report: Callable[[str, float], None] = lambda key, fraction: None
    cancelled: Callable[[], bool] = lambda: False
    _saved_at: dict[str, float] = field(default_factory=dict)

    def resume(self, key: str) -> Any:
        self._saved_at[key] = time.monotonic()
        return None if self.folder is None else read_archive(self.folder / f"{key}.npz", migrated)

    def passing(self, key: str, fraction: float, state: Callable[[], Any]) -> None:
        self.report(key, fraction)
        due = self.cancelled() or time.monotonic() - self._saved_at[key] >= self.interval
        if due and fraction < 1 and self.folder is not None:
            write_archive(self.folder / f"{key}.npz", state())
            self._saved_at[key] = time.monotonic()

    def check(self) -> None:
        if self.cancelled():
            raise Cancelled

    def forget(self, key: str) -> None:
        if self.folder is not None:
            for path in self.folder.glob(f"{key}*.npz"):
                with suppress(OSError):
                    path.unlink()
