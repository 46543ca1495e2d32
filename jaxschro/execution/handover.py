"""Passing on the rows of a batch while its other rows are still being solved."""

import threading
import time
from collections.abc import Callable

from jaxschro.results.block import Block


class Handover:
    """Gives each block that enters `solved` to `deliver`, once. Any thread may close it.

    `interval` is the least number of seconds between two deliveries, but for the last.
    """

    def __init__(self, deliver: Callable[[list[Block]], None], interval: float = 0.0) -> None:
        self.solved: list[Block] = []
        self._deliver, self._interval = deliver, interval
        self._delivered = 0
        self._latest = time.monotonic()
        self._is_closed = False
        self._lock = threading.Lock()

    def hand_in(self) -> None:
        with self._lock:
            if time.monotonic() - self._latest >= self._interval:
                self._deliver_the_rest()

    def close(self) -> None:
        """Delivers what is left. Blocks that come later are dropped."""
        with self._lock:
            self._deliver_the_rest()
            self._is_closed = True

    def _deliver_the_rest(self) -> None:
        if not self._is_closed and (fresh := self.solved[self._delivered :]):
            self._deliver(fresh)
            self._delivered += len(fresh)
            self._latest = time.monotonic()
