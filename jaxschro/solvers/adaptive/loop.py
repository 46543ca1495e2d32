"""The host-side loop of an adaptive run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxschro.notices import Notice
from jaxschro.results.status import FINISHED, Ending
from jaxschro.solvers.adaptive.controller import Controller
from jaxschro.solvers.monitor import Monitor
from jaxschro.solvers.stepping.checkpoint import usable
from jaxschro.solvers.stepping.run import Run
from jaxschro.solvers.stepping.setup import Setup


class AdaptiveRun(NamedTuple):
    """An adaptive run that has ended."""

    run: Run
    ending: Ending
    solver: str  # the banded solver that it ended on
    order: int
    mesh_changes: int
    meshes: list[tuple[float, np.ndarray]]
    warnings: list[Notice]


def adapt(
    algorithm: type[Controller],
    setup: Setup,
    key: str,
    solver: str,
    compiled: Callable[[], str] | None,
    monitor: Monitor,
    most_work: float = np.inf,
) -> AdaptiveRun:
    """With `compiled`, a run on the host moves to the solver that it names once that pays.

    It raises an `Ending` only if the run cannot even begin.
    """
    saved, ending = usable(setup, monitor.resume(key)), FINISHED
    controller = algorithm(setup, solver, saved)
    try:
        if saved is None:
            controller.begin()
        while not controller.run.finished:
            monitor.check()
            if compiled is not None and controller.solver == "host" and controller.compiling_pays():
                controller.use(compiled())
            controller.turn()
            if controller.memory.work + controller.work_left() / 10 > most_work:
                raise controller.stop("it would take too long")
            fraction = controller.run.t / setup.configuration.final_time
            monitor.passing(key, fraction, controller.as_data)
    except Ending as early:
        ending = early
    controller.pay_for_move()
    memory = controller.memory
    return AdaptiveRun(
        controller.run,
        ending,
        controller.solver,
        controller.order,
        memory.changes,
        memory.meshes,
        controller.warnings(),
    )
