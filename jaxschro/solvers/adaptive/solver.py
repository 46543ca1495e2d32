"""The host-side loop of an adaptive run."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxschro.problem.configuration import Configuration
from jaxschro.results.solution import Solution, without_result
from jaxschro.results.status import FINISHED, Ending
from jaxschro.solvers.adaptive.controller import Controller
from jaxschro.solvers.monitor import Monitor
from jaxschro.solvers.paper.controller import PaperController
from jaxschro.solvers.stepping.checkpoint import usable
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import summarise
from jaxschro.solvers.tolerance.controller import ToleranceController
from jaxschro.space.ends import cells_for


def run_adaptively(
    setup: Setup,
    key: str,
    solver: str,
    compiled: Callable[[], str] | None,
    monitor: Monitor,
    most_work: float = np.inf,
) -> Solution:
    """With `compiled`, a run on the host moves to the solver that it names once that pays."""
    configuration = setup.configuration
    kind = ToleranceController if configuration.to_tolerance else PaperController
    saved = usable(setup, monitor.resume(key))
    try:
        controller: Controller = kind(setup, solver, saved)
    except Ending as ending:
        return without_result(configuration, ending)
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
            monitor.passing(key, controller.run.t / configuration.final_time, controller.as_data)
    except Ending as ending:
        return _solution(controller, ending)
    return _solution(controller, FINISHED)


def uniform_twin(solution: Solution) -> Configuration:
    """With as many steps, and as many unknowns as the adaptive run had on average."""
    it = solution._configuration
    cells = max(cells_for(round(solution["mean_unknowns"]), it.degree, it.periodic), len(it.cuts))
    return replace(
        it,
        cells=cells,
        steps=max(solution["steps"], len(it.time_cuts)),
        adaptive=None if it.to_tolerance else it.adaptive,
    )


def _solution(controller: Controller, ending: Ending) -> Solution:
    controller.pay_for_move()
    run, solution = controller.run, summarise(controller.run, ending, controller.solver)
    if solution.times:
        integral = run.history.unknowns_integral
        solution.numbers |= {
            "order": controller.order,
            "mean_unknowns": integral / run.t if run.t else float(run.discretisation.unknowns),
            "total_dofs": int(integral) + 1,
            "mesh_changes": controller.memory.changes,
            "time_reached": run.t,
        }
        solution.meshes = [(t, np.unique(nodes)) for t, nodes in controller.memory.meshes]
        solution.warnings += controller.warnings()
    return solution
