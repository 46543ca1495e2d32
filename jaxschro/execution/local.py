"""Batches on this machine: a thread for each core or accelerator."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from itertools import islice

from jaxschro.execution.batch import solve_batch
from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.monitor import Monitor

_DELIVERY = 1.0  # seconds between two deliveries of a batch's rows; each may write a file


def run_locally(
    problem: Problem,
    batches: list[Batch],
    device: str,
    workers: int,
    monitor: Monitor,
    deliver: Callable[[Outcomes], None],
) -> None:
    """`deliver` is called from the workers. After an error or Ctrl-C they checkpoint and stop."""
    stopping = threading.Event()
    monitor = replace(monitor, cancelled=stopping.is_set)
    idle: queue.SimpleQueue[int] = queue.SimpleQueue()
    for worker in range(workers):
        idle.put(worker)

    def work(batch: Batch) -> None:
        worker, solved = idle.get(), Outcomes()
        delivered, latest = 0, time.monotonic()

        def hand_in(interval: float) -> None:
            nonlocal delivered, latest
            if len(solved) > delivered and time.monotonic() - latest >= interval:
                fresh, delivered = dict(islice(solved.items(), delivered, None)), len(solved)
                deliver(fresh)
                latest = time.monotonic()

        try:
            solve_batch(problem, batch, device, worker, monitor, solved, lambda: hand_in(_DELIVERY))
        finally:
            idle.put(worker)
            hand_in(0)

    pool = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([pool.submit(work, batch) for batch in batches]):
            future.result()
    finally:
        stopping.set()
        pool.shutdown(cancel_futures=True)
