"""Solving one batch, on the host or on one device."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from jaxschro.backend.kernels import USAGE, keep_freed_memory
from jaxschro.banded.system import compiled_solver
from jaxschro.execution.devices import find_devices, is_out_of_memory
from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes, outcome_of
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
    solved: Outcomes,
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
            for outcomes in batch.solver.solve(problem, batch, context):
                compared = Outcomes()
                try:
                    for key in (key for key in outcomes if key not in batch.finished):
                        compared[key] = with_comparisons(
                            outcomes[key], problem, key, batch.backend, context
                        )
                finally:
                    questions = batch.questions
                    solved.update(questions.answered(problem, compared) if questions else compared)
                arrived()
            return
    except (MemoryError, RuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            raise
    left = batch.without({*solved, *batch.finished})
    if len(left.rows) == 1 and left.width == 1:
        for key, row in left.rows.items():
            solved[key] = outcome_of(row, Ending(Status.OUT_OF_MEMORY))
        return
    for half in left.halves():
        solve_batch(problem, half, device, worker, monitor, solved, arrived)
