"""Another process on this machine, which solves batches on the host.

Each has a pipe of its own. So its death is laid to the one batch that it had, and it sees the death
of its parent as the end of that pipe.
"""

import logging
import os
import pickle
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxschro.execution.batch import Delivery, solve_batch
from jaxschro.execution.handover import Handover
from jaxschro.problem.problem import Problem
from jaxschro.results.block import Block, block_of, keys_of
from jaxschro.results.status import Ending, Status
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.monitor import Monitor

GLANCE = 0.1  # seconds of waiting between two looks for a reason to stop
_REPORTING = 0.2  # seconds between two messages that bring nothing but progress
_TRIES = 2  # processes that a row may kill by itself; the first may have died of something else
_STOP = b""
# A terminal and a batch system send these to every process. The parent alone acts on them.
_SIGNALS = signal.SIGINT, signal.SIGTERM
_ENVIRONMENT = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")},
    "VECLIB_MAXIMUM_THREADS": "1",
    # JAX would reserve most of a card's memory in each process.
    "JAX_PLATFORMS": "cpu",
    "CUDA_VISIBLE_DEVICES": "",
}


class Assignment(NamedTuple):
    """What a process is told once."""

    problem: Problem
    folder: Path | None  # for checkpoints
    interval: float
    prepare: Callable[[], object]  # repeats settings that this process has made for itself


class _Message(NamedTuple):
    fractions: dict[tuple[str, ...], float]
    delivery: Delivery
    is_last: bool  # of its batch


class Unavailable(Exception):
    """The work cannot go to another process, so this one must do it."""


@dataclass
class WorkerProcess:
    """Used by one thread. If the process dies, another takes its place."""

    assignment: Assignment
    _process: Any = None
    _pipe: Any = None
    _is_unavailable: bool = False

    def start(self, is_needless: Callable[[], bool]) -> None:
        """Returns when the process is ready, has failed to start, or is no longer needed."""
        try:
            if any(datum.details("opaque") for datum in self.assignment.problem.data.values()):
                raise Unavailable("an opaque function may depend on the state of this process")
            assignment = pickle.dumps(self.assignment)
            self._launch()
            # It answers once when it listens, and again when it has read the assignment.
            if self._answers(is_needless):
                self._send(assignment)
                if self._answers(is_needless):
                    return
        except Exception as cause:
            logging.getLogger("jaxschro").info("No worker process is started: %r", cause)
            self._is_unavailable = True
        self.close()

    def solve(self, batch: Batch, monitor: Monitor, handover: Handover) -> None:
        """Does what `solve_batch` does. A batch that kills its process is halved."""
        for _ in range(_TRIES):
            if self._process is None and not self._is_unavailable:
                self.start(monitor.cancelled)
            monitor.check()
            if self._is_unavailable:
                raise Unavailable
            if self._survives(batch, monitor, handover):
                return
            self.close()
            if not (batch := batch.without(keys_of(handover.solved))).rows:
                return
            if len(batch.rows) > 1:
                for half in np.array_split(np.arange(len(batch.rows)), 2):
                    self.solve(batch.of_rows(half), monitor, handover)
                return
        monitor.check()
        handover.solved.append(block_of(batch.rows, Ending(Status.WORKERS_DIED)))

    def close(self) -> None:
        """The process is idle, dead or still starting, so it has nothing to save."""
        if self._process is not None:
            self._pipe.close()
            if self._process.is_alive():
                with suppress(OSError):
                    os.kill(self._process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            self._process.join()
            self._process = None

    def _launch(self) -> None:
        # Unlike those of multiprocessing, loky's processes do not run the user's script again.
        from loky.backend import get_context

        context = get_context("loky")
        self._pipe, far_end = context.Pipe()
        with far_end, _signals_held():
            process = context.Process(target=_serve, args=(far_end,), env=_ENVIRONMENT)
            process.start()
        self._process = process

    def _send(self, request: bytes) -> None:
        """A death shows when the pipe is read, after the rows that are still in it."""
        with suppress(OSError):
            self._pipe.send_bytes(request)

    def _answers(self, is_needless: Callable[[], bool]) -> bool:
        while not self._pipe.poll(GLANCE / 10):
            if is_needless():
                return False
        if (trouble := self._pipe.recv()) is not None:
            raise Unavailable(trouble)
        return True

    def _survives(self, batch: Batch, monitor: Monitor, handover: Handover) -> bool:
        """Has the process solve the batch, and returns False if it died meanwhile."""
        self._send(_converted(pickle.dumps, batch))
        is_stopping = False
        while True:
            if not is_stopping and monitor.cancelled():
                is_stopping = True
                self._send(_STOP)
            try:
                if not self._pipe.poll(GLANCE):
                    continue
                fractions, delivery, is_last = self._pipe.recv()
            except (EOFError, OSError):
                return False
            for keys, fraction in fractions.items():
                monitor.report(keys, fraction)
            handover.solved += delivery.solved
            if delivery.error is not None:
                raise delivery.error
            handover.hand_in()
            if is_last:
                return True


def _converted(convert: Callable[[Any], Any], batch: Any) -> Any:
    """A row may hold an object of a class that only the user's script knows."""
    try:
        return convert(batch)
    except Exception as cause:
        raise Unavailable from cause


@contextmanager
def _signals_held() -> Iterator[None]:
    """A new process inherits this, so that Ctrl-C does not reach it while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Its own start would let the signals through again.
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _serve(pipe: Any) -> None:
    """The life of a worker process."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    stopping = threading.Event()

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                if (request := pipe.recv_bytes()) == _STOP:
                    stopping.set()
                else:
                    requests.put(request)
        os._exit(0)  # Nobody is left to take the results.

    threading.Thread(target=listen, daemon=True).start()
    with suppress(ConnectionError):
        pipe.send(None)
        try:
            assignment = pickle.loads(requests.get())
            assignment.prepare()
        except Exception as cause:
            pipe.send(repr(cause))
            return
        pipe.send(None)
        while True:
            _work(assignment, requests.get(), pipe.send, stopping.is_set)


def _work(
    assignment: Assignment,
    request: bytes,
    send: Callable[[_Message], None],
    cancelled: Callable[[], bool],
) -> None:
    """Each row leaves as soon as it has finished, so that the process cannot die with it."""
    fractions: dict[tuple[str, ...], float] = {}
    latest = time.monotonic()

    def tell(solved: list[Block], error: Exception | None = None, *, is_last: bool = False) -> None:
        nonlocal latest
        send(_Message(fractions, Delivery(solved, error), is_last))
        fractions.clear()
        latest = time.monotonic()

    def report(keys: Sequence[str], fraction: float) -> None:
        fractions[tuple(keys)] = fraction
        if time.monotonic() - latest >= _REPORTING:
            tell([])

    monitor = Monitor(assignment.folder, assignment.interval, report, cancelled)
    try:
        problem, batch = assignment.problem, _converted(pickle.loads, request)
        with closing(Handover(tell)) as handover:
            solve_batch(
                problem, batch, "cpu", 0, monitor, solved=handover.solved, arrived=handover.hand_in
            )
    except Exception as error:
        tell([], error, is_last=True)
    else:
        tell([], is_last=True)
