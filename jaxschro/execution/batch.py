"""Solving one batch, on the host or on one device, and what comes back of it."""

import pickle
import traceback
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from jaxschro.backend.kernels import USAGE, keep_freed_memory
from jaxschro.banded.system import compiled_solver
from jaxschro.execution.devices import find_devices, is_out_of_memory
from jaxschro.problem.problem import Problem
from jaxschro.results.block import Block, block_of, keys_of
from jaxschro.results.status import Ending, Status
from jaxschro.solvers.comparison import with_comparisons
from jaxschro.solvers.interface import Batch, Context
from jaxschro.solvers.monitor import Monitor


def solve_batch(
    problem: Problem,
    batch: Batch,
    device: str,
    worker: int,
    monitor: Monitor,
    *,
    solved: list[Block],
    arrived: Callable[[], None] = lambda: None,
) -> None:
    """Rows enter `solved` as they finish, so that an interrupt or an error does not lose them.

    `arrived` is called whenever some have. A batch that runs out of memory is halved.
    """
    monitor.check()
    problem.require_unchanged()
    keep_freed_memory()
    try:
        # These settings are local to the thread. Numbers that overflow end in a row's status.
        with ExitStack() as stack, np.errstate(all="ignore"):

            def compiled() -> str:
                import jax

                devices = find_devices(device)
                stack.enter_context(jax.enable_x64(True))
                stack.enter_context(jax.default_device(devices[worker % len(devices)]))
                return compiled_solver(devices[0].platform)

            if batch.backend != "host":
                compiled()
                USAGE.planned_bytes = max(USAGE.planned_bytes, batch.memory)
            context = Context(monitor, compiled if batch.may_compile else None)
            wanted, questions = set(batch.keys), batch.questions
            for found in batch.solver.solve(problem, batch, context):
                # A joint batch may also find rows that are finished, or that others solve.
                for part in found.where(found.rows.is_among(wanted)):
                    for block in with_comparisons(part, problem, batch.backend, context, questions):
                        solved.append(questions.answered(problem, block) if questions else block)
                        arrived()
            return
    except (MemoryError, RuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            raise
    left = batch.without(keys_of(solved))
    if len(left.rows) == 1 and left.width == 1:
        solved.append(block_of(left.rows, Ending(Status.OUT_OF_MEMORY)))
        return
    for half in left.halves():
        solve_batch(problem, half, device, worker, monitor, solved=solved, arrived=arrived)


class Delivery:
    """A plain object, which Dask does not take apart as it would a tuple or a dataclass."""

    def __init__(self, solved: list[Block], error: Exception | None = None) -> None:
        self.solved = solved
        self.error = None if error is None else _portable(error)


def _portable(error: Exception) -> Exception:
    """Pickling drops an error's traceback, and some errors do not survive it at all."""
    note = "On a worker:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(note)
    return error
