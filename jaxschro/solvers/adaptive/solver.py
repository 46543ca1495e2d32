"""The host-side loop of an adaptive run."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxschro.problem.configuration import Configuration
from jaxschro.results.solution import Solution, without_result
from jaxschro.results.status import Ending
from jaxschro.solvers.adaptive.loop import AdaptiveRun, adapt
from jaxschro.solvers.monitor import Monitor
from jaxschro.solvers.paper.controller import PAPER
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import summarise
from jaxschro.solvers.tolerance.controller import TOLERANCE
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
    algorithm = TOLERANCE if configuration.to_tolerance else PAPER
    try:
        return _solution(adapt(algorithm, setup, key, solver, compiled, monitor, most_work))
    except Ending as ending:
        return without_result(configuration, ending)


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


def _solution(ended: AdaptiveRun) -> Solution:
    run, solution = ended.run, summarise(ended.run, ended.ending, ended.solver)
    if solution.times:
        integral = run.history.unknowns_integral
        solution.numbers |= {
            "order": ended.order,
            "mean_unknowns": integral / run.t if run.t else float(run.discretisation.unknowns),
            "total_dofs": int(integral) + 1,
            "mesh_changes": ended.mesh_changes,
            "time_reached": run.t,
        }
        solution.meshes = [(t, np.unique(nodes)) for t, nodes in ended.meshes]
        solution.warnings += ended.warnings
    return solution
