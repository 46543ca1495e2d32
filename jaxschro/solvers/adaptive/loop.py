"""The loop of an adaptive run, which serves any algorithm."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from jaxschro.notices import Notice
from jaxschro.results.status import FINISHED, Ending, stop
from jaxschro.solvers.adaptive.meshes import lack_of_room, padded_size
from jaxschro.solvers.adaptive.state import (
    AdaptiveState,
    MeshLog,
    S,
    Stopped,
    restore_state,
    state_data,
)
from jaxschro.solvers.adaptive.steps import pay_for_jump
from jaxschro.solvers.interface import Context
from jaxschro.solvers.stepping.checkpoint import usable
from jaxschro.solvers.stepping.costs import compiling_pays, work_left
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.run import Run, start_run
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.meshes.bisection import first_mesh

_FORECAST_ERROR = 10  # The work that is left may be overestimated by this factor.


class Algorithm(NamedTuple, Generic[S]):
    """`begin` chooses the first mesh and step. `turn` attempts some steps and reacts to them."""

    state_type: type[S]
    begin: Callable[[S], S]
    turn: Callable[[S], S]
    warnings: Callable[[S], list[Notice]]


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
    algorithm: Algorithm, setup: Setup, key: str, solver: str, context: Context
) -> AdaptiveRun:
    """Take turns until the run ends, from the checkpoint under `key` if there is one.

    A run on the host moves to compiled code once that pays, if the context allows it.
    An `Ending` is raised only if the run cannot even begin.
    """
    monitor, compiled, most_work, tally = context
    saved, ending = usable(setup, monitor.resume(key)), FINISHED
    if saved is None:
        state = first_state(algorithm.state_type, setup, solver)
    else:
        state = restore_state(algorithm.state_type, setup, solver, saved)
    state = replace(state, tally=tally)
    try:
        if saved is None:
            state = algorithm.begin(state)
        while not state.run.finished:
            monitor.check()
            tally.reached(state.run.t / setup.configuration.final_time)
            if compiled and state.solver == "host" and compiling_pays(state.run, state.effort.work):
                state, disc = replace(state, solver=compiled()), state.run.discretisation
                state.run.move_to(replace(disc, capacity=padded_size(state, disc.nodes.size - 1)))
            state = algorithm.turn(state)
            if state.effort.work + work_left(state.run) / _FORECAST_ERROR > most_work:
                raise Stopped(state, "it would take too long")
            fraction = state.run.t / setup.configuration.final_time
            monitor.passing([key], fraction, partial(_checkpoint, state))
    except Stopped as stopped:
        state, ending = stopped.state, stop(stopped.state.run.t, stopped.reason)
    except Ending as early:
        ending = early
    state = pay_for_jump(state)
    return AdaptiveRun(
        run=state.run,
        ending=ending,
        solver=state.solver,
        order=state.order,
        mesh_changes=state.log.changes,
        meshes=list(state.log.meshes),
        warnings=algorithm.warnings(state),
    )


def first_state(kind: type[S], setup: Setup, solver: str) -> S:
    """The initial value on a uniform mesh, for an algorithm to begin from."""
    mesh = first_mesh(setup.cuts, setup.cells)
    if reason := lack_of_room(setup, mesh):
        raise stop(0.0, reason)
    nodes = setup.knots(mesh.nodes)
    run = start_run(Discretisation(setup, nodes, nodes.size - 1))
    return kind(run, mesh, solver, log=MeshLog(meshes=[(0.0, nodes)]))


def _checkpoint(state: AdaptiveState, place: int) -> dict[str, Any]:
    """An adaptive run is a single row, so its `place` is 0."""
    return state_data(state)
