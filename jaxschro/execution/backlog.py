"""The batches that wait their turn, and whether another process would repay its start."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator

from jaxschro.solvers.interface import Batch

_TELLING = 0.5  # seconds of work; any less is mostly imports, and says little of the rest
_WORTH_A_PROCESS = 1.5  # seconds of waiting work for each process, about twice what its start takes


class Backlog:
    """Threads share it. It needs no model of costs, since it times the work of this process."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._waiting, self._lock = deque(batches), threading.Lock()
        self._work_left = sum(batch.rows.work.sum() for batch in self._waiting)
        self._work_timed = 0.0
        self._began = time.monotonic()
        self._processes = self._starting = 0
        self.emptied = threading.Event()

    def __len__(self) -> int:
        return len(self._waiting)

    def batches(self, *, timed: bool = False) -> Iterator[Batch]:
        """Each goes to one thread only. One thread, which works from the start, is `timed`."""
        while True:
            with self._lock:
                if not self._waiting:
                    return
                batch = self._waiting.popleft()
                work = batch.rows.work.sum()
                self._work_left -= work
                if timed:
                    self._work_timed += work
                if not self._waiting:
                    self.emptied.set()
            yield batch

    def grants_a_process(self, *, only_if_it_pays: bool) -> bool:
        """After a yes, the caller starts one and then calls `process_started`."""
        with self._lock:
            seconds = time.monotonic() - self._began
            # The running batch counts as finished, so this errs towards starting nothing.
            seconds_left = seconds * self._work_left / self._work_timed if self._work_timed else 0
            pays = seconds > _TELLING and seconds_left > _WORTH_A_PROCESS * (self._processes + 1)
            if len(self._waiting) <= self._starting or (only_if_it_pays and not pays):
                return False
            self._processes += 1
            self._starting += 1
            return True

    def process_started(self) -> None:
        with self._lock:
            self._starting -= 1
