"""Batches on this machine: a thread for each core or accelerator."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace

from jaxschro.execution.batch import solve_batch
from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.monitor import Monitor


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
        try:
            solve_batch(problem, batch, device, worker, monitor, solved)
        finally:
            idle.put(worker)
            if solved:
                deliver(solved)

    pool = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([pool.submit(work, batch) for batch in batches]):
            future.result()
    finally:
        stopping.set()
        pool.shutdown(cancel_futures=True)
