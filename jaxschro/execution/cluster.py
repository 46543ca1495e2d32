"""Batches on the workers of a Dask cluster. The scheduler reruns those of a worker that dies."""

import ctypes
import os
import platform
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from jaxschro.errors import ClusterError, InputError
from jaxschro.execution import limits
from jaxschro.execution.batch import Delivery, solve_batch
from jaxschro.execution.devices import Hardware, local_hardware
from jaxschro.execution.process import GLANCE
from jaxschro.execution.signals import GRACE, cancel_thread
from jaxschro.problem.problem import Problem
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import Ending, Status
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.monitor import Monitor

_PATIENCE = 60  # seconds for the workers to stop after an error; one may be compiling
_SILENCE = GRACE + 0.8  # likewise after Ctrl-C; by then all but those that compile have answered
_stopped: set[str] = set()  # on a worker: the tokens of sweeps that were told to stop
# On a worker: the token and the thread of each running task, by its place, which names a device.
_places: dict[int, tuple[str, int]] = {}
_places_lock = threading.Lock()
# M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, at the most that glibc would raise them to by itself.
_MALLOC_OPTIONS = {-1: 64 << 20, -3: 32 << 20}


class _Order(NamedTuple):
    token: str
    device: str
    folder: str | None
    interval: float


class _Task:
    """A plain object, which Dask does not take apart as it would a tuple or a dataclass."""

    def __init__(self, problem: Problem, batch: Batch, order: _Order) -> None:
        self.problem, self.batch, self.order = problem, batch, order


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yields a client as it is, or a new one for a scheduler's address."""
    if not isinstance(client, str):
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs the dask extra: pip install ".[dask]".') from None
    try:
        new_client = Client(client, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {client}: {error}") from None
    with new_client:
        yield new_client


def cluster_hardware(client: Any, device: str) -> Hardware:
    """One worker stands for all, but for their memory; this waits until there is one."""
    worker = _fetch(client.submit(local_hardware, device, pure=False))
    workers = list(client.run(_limits_of_worker).values())
    memory = worker.memory
    if worker.platform == "cpu":
        # Dask pauses a worker at 80% of its limit, and the libraries need room too.
        memory = _memory_of_a_thread(workers) // 2
    description = f"{len(workers)} Dask worker(s), on {worker.description}"
    places = sum(allowed.threads for allowed in workers)
    return replace(worker, description=description, memory=memory, workers=places)


class _Limits(NamedTuple):
    threads: int
    memory: dict[tuple[str, str], int]  # in bytes, by the machine and by what sets the limit


def _limits_of_worker(dask_worker: Any) -> _Limits:
    """Dask does not see the limit of a Slurm job, which all workers on a node may share."""
    memory = limits.memory_limits()
    if by_dask := dask_worker.memory_manager.memory_limit:
        memory[dask_worker.address] = by_dask
    machine = platform.node()
    return _Limits(dask_worker.state.nthreads, {(machine, name): memory[name] for name in memory})


def _memory_of_a_thread(workers: list[_Limits]) -> int:
    """Returns the least share of a limit, if all the threads under it share it equally."""
    threads = Counter[tuple[str, str]]()
    for worker in workers:
        threads.update(dict.fromkeys(worker.memory, worker.threads))
    return min(size // threads[name] for worker in workers for name, size in worker.memory.items())


def run_on_cluster(
    problem: Problem,
    batches: list[Batch],
    client: Any,
    *,
    device: str,
    monitor: Monitor,
    deliver: Callable[[list[Block]], None],
) -> None:
    """After an error or Ctrl-C the workers checkpoint, stop, and hand in what has finished."""
    from distributed import KilledWorker, as_completed

    folder = None if monitor.folder is None else str(monitor.folder.resolve())
    order = _Order(uuid.uuid4().hex, device, folder, monitor.interval)
    pending: dict[Any, Batch] = {}

    def receive(future: Any) -> Exception | None:
        try:
            delivery = _fetch(future)
            solved, error = delivery.solved, delivery.error
        except KilledWorker:
            solved, error = [block_of(pending[future].rows, Ending(Status.WORKERS_DIED))], None
        except (CancelledError, OSError) as cause:
            raise ClusterError(
                f"the Dask scheduler was lost, or cancelled the work ({cause!r}). What finished is "
                "stored; the same command resumes."
            ) from cause
        if solved:
            deliver(solved)
        del pending[future]
        future.release()
        return error

    try:
        for place, batch in enumerate(batches):
            task = _Task(problem, batch.for_another_process(), order)
            pending[client.submit(_work, task, pure=False, priority=-place)] = batch
        for future in as_completed(list(pending), loop=client.loop):
            if (error := receive(future)) is not None:
                raise error
    except BaseException as cause:
        # The cluster may be gone, and that must not hide why the sweep ended.
        with suppress(Exception):
            if client.status == "running" and client.run(_stop, order.token):
                patience = _SILENCE if isinstance(cause, KeyboardInterrupt) else _PATIENCE
                for future in _until_silent(list(pending), client, patience):
                    receive(future)
        with suppress(Exception):
            client.cancel(list(pending))
        raise


def _until_silent(futures: list[Any], client: Any, seconds: float) -> Iterator[Any]:
    """Yields them as they finish, until none has for so long."""
    from distributed import as_completed

    finishing, deadline = as_completed(futures, loop=client.loop), time.monotonic() + seconds
    while not finishing.is_empty() and time.monotonic() < deadline:
        if finishing.has_ready():
            yield next(finishing)
            deadline = time.monotonic() + seconds
        else:
            time.sleep(GLANCE / 10)


def _fetch(future: Any) -> Any:
    """The future's result. Ctrl-C ends the wait for it, but not the transfer.

    Dask would cancel the transfer, and that can leave its client unable to fetch anything again.
    """
    fetched: Future[Any] = Future()

    def transfer() -> None:
        try:
            fetched.set_result(future.result())
        except BaseException as error:
            fetched.set_exception(error)

    threading.Thread(target=transfer, daemon=True).start()
    while wait([fetched], GLANCE).not_done:  # On Windows, Ctrl-C cannot end a wait with no timeout.
        pass
    return fetched.result()


def _stop(token: str) -> None:
    """Cancelling a future does not reach a task that is running."""

    def cancel() -> None:
        with _places_lock:
            for running_token, thread in _places.values():
                if running_token == token:
                    cancel_thread(thread)

    _stopped.add(token)
    timer = threading.Timer(GRACE, cancel)
    timer.daemon = True
    timer.start()


@contextmanager
def _free_place(token: str) -> Iterator[int]:
    """The lowest that no other thread of this worker holds, so that its devices all get work."""
    with _places_lock:
        place = next(place for place in count() if place not in _places)
        _places[place] = token, threading.get_ident()
    try:
        yield place
    finally:
        with _places_lock:
            del _places[place]


@cache
def _undo_dasks_trimming() -> None:
    """Dask's nanny makes glibc return freed memory at once, so every temporary array faults."""
    if "MALLOC_TRIM_THRESHOLD_" in os.environ:
        with suppress(OSError, AttributeError, TypeError):  # without glibc, the variable is idle
            for option, size in _MALLOC_OPTIONS.items():
                ctypes.CDLL(None).mallopt(option, size)


def _work(task: _Task) -> Delivery:
    _undo_dasks_trimming()
    order = task.order
    solved: list[Block] = []
    # Checkpoints need a file system that the worker shares with the client.
    shared = Path(order.folder) if order.folder and Path(order.folder).is_dir() else None
    monitor = Monitor(shared, order.interval, cancelled=lambda: order.token in _stopped)
    try:
        with _free_place(order.token) as place:
            solve_batch(task.problem, task.batch, order.device, place, monitor, solved=solved)
    except Exception as error:
        return Delivery(solved, error)
    return Delivery(solved)
