"""Batches on this machine: compiled ones on threads, and those of the host in processes.

SciPy's banded routines hold the GIL, so the host gains nothing from threads.
"""

import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from itertools import islice

from jaxschro.execution.backlog import Backlog
from jaxschro.execution.batch import solve_batch
from jaxschro.execution.process import GLANCE, Assignment, Unavailable, WorkerProcess
from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.monitor import Monitor
from jaxschro.space.wave import Wave

_DELIVERY = 1.0  # seconds between two deliveries of a batch's rows; each may write a file


@dataclass(frozen=True)
class Workers:
    """How many batches run at once."""

    threads: int  # for compiled code: one for each core, or two for each accelerator
    processes: int = 1  # for the host, this one included
    only_if_they_pay: bool = True  # otherwise the processes start at once


def run_locally(
    problem: Problem,
    batches: list[Batch],
    device: str,
    workers: Workers,
    monitor: Monitor,
    deliver: Callable[[Outcomes], None],
    prepare: Callable[[], object] = tuple,
) -> None:
    """`deliver` is called from several threads. After an error or Ctrl-C all checkpoint and stop.

    Each new process calls `prepare` first.
    """
    stopping = threading.Event()
    monitor = replace(monitor, cancelled=stopping.is_set)
    on_host = Backlog(batch for batch in batches if batch.backend == "host")
    compiled = Backlog(batch for batch in batches if batch.backend != "host")
    threads, processes = min(workers.threads, len(batches)), min(workers.processes, len(on_host))
    assignment = Assignment(problem, monitor.folder, monitor.interval, prepare)
    known_modes: dict[str, Wave] = {}
    blas_limit, first_process = ExitStack(), threading.Lock()

    def work(batch: Batch, worker: int, process: WorkerProcess | None = None) -> None:
        solved, delivered, latest = Outcomes(), 0, time.monotonic()

        def hand_in(interval: float = _DELIVERY) -> None:
            nonlocal delivered, latest
            if len(solved) > delivered and time.monotonic() - latest >= interval:
                fresh, delivered = dict(islice(solved.items(), delivered, None)), len(solved)
                deliver(fresh)
                latest = time.monotonic()

        try:
            if process is not None:
                with suppress(Unavailable):
                    return process.solve(batch, monitor, solved, hand_in)
            solve_batch(problem, batch.without(solved), device, worker, monitor, solved, hand_in)
        finally:
            hand_in(0)

    def feed_a_process(worker: int) -> None:
        while not on_host.grants_a_process(only_if_it_pays=workers.only_if_they_pay):
            if on_host.emptied.wait(GLANCE) or stopping.is_set():
                return
        if first_process.acquire(blocking=False):
            from threadpoolctl import threadpool_limits

            blas_limit.enter_context(threadpool_limits(1, "blas"))
        with closing(WorkerProcess(assignment, known_modes)) as process:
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

    count, futures = max(1, threads, processes), []
    with blas_limit, ThreadPoolExecutor(count) as pool:
        try:
            for worker in range(count):
                futures.append(pool.submit(feed, worker))
            for future in _until_one_fails(futures):
                future.result()
        finally:
            stopping.set()
            while wait(futures, GLANCE).not_done:
                pass


def _until_one_fails(futures: Collection[Future]) -> set[Future]:
    """Returns those that are done. On Windows, Ctrl-C cannot interrupt a wait with no timeout."""
    while True:
        done, running = wait(futures, GLANCE, FIRST_EXCEPTION)
        if not running or any(future.exception() for future in done):
            return done
