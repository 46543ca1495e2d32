"""Batches on this machine: compiled ones on threads, and those of the host in processes.

SciPy's banded routines hold the GIL, so the host gains nothing from threads.
"""

import math
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace

from jaxschro.execution.backlog import Backlog
from jaxschro.execution.batch import solve_batch
from jaxschro.execution.handover import Handover
from jaxschro.execution.process import GLANCE, Assignment, Unavailable, WorkerProcess
from jaxschro.execution.signals import GRACE, cancel_thread
from jaxschro.problem.problem import Problem
from jaxschro.results.block import Block, keys_of
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.monitor import Monitor

_DELIVERY = 1.0  # seconds between two deliveries of a batch's rows; each may write a file


@dataclass(frozen=True)
class Workers:
    """How many batches run at once."""

    threads: int  # for compiled code: one for each core, or two for each accelerator
    processes: int = 1  # for the host, this one included
    only_if_they_pay: bool = True  # otherwise the processes start at once


class _BlasLimit(ExitStack):
    """One thread of BLAS for each of ours, once other processes share the cores.

    OpenMP keeps its limit for each thread, so every thread that computes must set it for itself.
    """

    def __init__(self) -> None:
        super().__init__()
        self.is_wanted = False
        self._threads: set[int] = set()
        self._lock = threading.Lock()

    def apply(self) -> None:
        with self._lock:
            if self.is_wanted and threading.get_ident() not in self._threads:
                from threadpoolctl import threadpool_limits

                self._threads.add(threading.get_ident())
                self.enter_context(threadpool_limits(1, "blas"))


def run_locally(
    problem: Problem,
    batches: list[Batch],
    workers: Workers,
    *,
    device: str,
    monitor: Monitor,
    deliver: Callable[[list[Block]], None],
    prepare: Callable[[], object],
) -> None:
    """`deliver` is called from several threads. After an error or Ctrl-C all checkpoint and stop.

    Each new process calls `prepare` first.
    """
    stopping, blas_limit = threading.Event(), _BlasLimit()

    def is_stopping() -> bool:
        """Solvers ask this often, on the thread that computes."""
        if not stopping.is_set():
            blas_limit.apply()
        return stopping.is_set()

    monitor = replace(monitor, cancelled=is_stopping)
    on_host = Backlog(batch for batch in batches if batch.backend == "host")
    compiled = Backlog(batch for batch in batches if batch.backend != "host")
    threads = min(workers.threads, len(batches))
    processes = min(workers.processes, len(on_host))
    assignment = Assignment(problem, monitor.folder, monitor.interval, prepare)
    running: dict[int, Handover] = {}  # by the thread that solves its batch

    def work(batch: Batch, worker: int, process: WorkerProcess | None = None) -> None:
        handover = running[threading.get_ident()] = Handover(deliver, _DELIVERY)
        try:
            if process is not None:
                with suppress(Unavailable):
                    return process.solve(batch.for_another_process(), monitor, handover)
            left = batch.without(keys_of(handover.solved))
            solve_batch(
                problem,
                left,
                device,
                worker,
                monitor,
                solved=handover.solved,
                arrived=handover.hand_in,
            )
        finally:
            handover.close()
            del running[threading.get_ident()]

    def feed_a_process(worker: int) -> None:
        while not on_host.grants_a_process(only_if_it_pays=workers.only_if_they_pay):
            if on_host.emptied.wait(GLANCE) or stopping.is_set():
                return
        blas_limit.is_wanted = True
        with closing(WorkerProcess(assignment)) as process:
            process.start(lambda: stopping.is_set() or not on_host)
            on_host.process_started()
            for batch in on_host.batches():
                work(batch, worker, process)

    def feed(worker: int) -> None:
        if worker == 0:
            for batch in on_host.batches(timed=True):
                work(batch, worker)
        if worker < threads:
            for batch in compiled.batches():
                work(batch, worker)
        if 0 < worker < processes:
            feed_a_process(worker)

    count = max(1, threads, processes)
    pool, futures, patience = ThreadPoolExecutor(count), [], math.inf
    with blas_limit:
        try:
            for worker in range(count):
                futures.append(pool.submit(feed, worker))
            for future in _until_one_fails(futures):
                future.result()
        except KeyboardInterrupt:
            patience = GRACE
            raise
        finally:
            stopping.set()
            have_stopped = _all_end_within(patience, futures)
            if not have_stopped:
                _give_up(running)
            pool.shutdown(wait=have_stopped)


def _all_end_within(seconds: float, futures: Collection[Future]) -> bool:
    deadline = time.monotonic() + seconds
    while wait(futures, GLANCE).not_done:
        if time.monotonic() >= deadline:
            return False
    return True


def _give_up(running: dict[int, Handover]) -> None:
    """Delivers the finished rows of threads that are slow to stop, and cancels those threads."""
    for thread, handover in list(running.items()):
        handover.close()
        if thread in running:
            cancel_thread(thread)


def _until_one_fails(futures: Collection[Future]) -> set[Future]:
    """Returns those that are done. On Windows, Ctrl-C cannot interrupt a wait with no timeout."""
    while True:
        done, running = wait(futures, GLANCE, FIRST_EXCEPTION)
        if not running or any(future.exception() for future in done):
            return done
