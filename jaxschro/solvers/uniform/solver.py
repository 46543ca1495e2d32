"""Uniform meshes and steps: configurations of one shape, stepped side by side under `vmap`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxschro.results.solution import Solution, without_result
from jaxschro.results.status import FINISHED, Ending
from jaxschro.scheme.advance import MOST_STEPS, NO_LIMITS, Progress
from jaxschro.scheme.clock import Clock
from jaxschro.solvers.monitor import Cancelled, Monitor
from jaxschro.solvers.stepping.checkpoint import restore_run, run_data, usable
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.kernel import Stepping
from jaxschro.solvers.stepping.run import Run, start_run
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import summarise

_MOST_WATCHED, _MOST_WATCHED_VALUES = 256, 10_000_000
_HOST_WORK_PER_CALL = 2_000_000  # cells times steps, so that Ctrl-C is heard


@dataclass
class _Member:
    key: str
    run: Run
    ending: Ending = FINISHED

    @property
    def active(self) -> bool:
        return self.ending is FINISHED and not self.run.finished

    def clock(self) -> Clock:
        """One that is done, or has failed, idles along with no steps."""
        if self.active:
            return self.run.clock()
        zero, no_steps = np.zeros(()), np.zeros((), np.int64)
        return Clock(zero, zero + 1, no_steps, no_steps, zero, zero)


def solve_setups(
    setups: dict[str, Setup], capacity: int, width: int, solver: str, monitor: Monitor
) -> dict[str, Solution]:
    """At most `width` runs that share their method and their driven data, and fit `capacity` cells.

    Those that want a reference keep their solution at `watched_times` too. Once cancelled, it
    returns those that have finished, if there are any.
    """
    solutions, members = {}, []
    for key, setup in setups.items():
        try:
            saved = usable(setup, monitor.resume(key))
            members.append(_Member(key, _begin(setup, 0 if solver == "host" else capacity, saved)))
        except Ending as ending:
            solutions[key] = without_result(setup.configuration, ending)
    if members:
        try:
            _step_together(members, _Lanes(len(members), width, solver), monitor)
        except Cancelled:
            if not (members := [it for it in members if not it.active]):
                raise
    return solutions | {it.key: summarise(it.run, it.ending, solver) for it in members}


def watched_times(setup: Setup) -> tuple[float, ...]:
    """The time levels, or as many as can be kept, evenly spaced."""
    it = setup.configuration
    if it.reference is not True or "exact" in setup.problem.data:
        return ()
    most = max(2, min(_MOST_WATCHED, _MOST_WATCHED_VALUES // it.cells))
    counts = np.array([setup.planned_steps(piece) for piece in range(len(setup.time_cuts) - 1)])
    levels = np.unique(np.linspace(0, counts.sum(), most + 1).round())
    return tuple(np.interp(levels, np.cumsum([0, *counts]), setup.time_cuts).tolist())


def _begin(setup: Setup, capacity: int, saved: Any) -> Run:
    nodes = setup.uniform_nodes()
    capacity = capacity or nodes.size - 1
    watched = watched_times(setup)
    # Format 1 kept no watched waves.
    if saved is None or (watched and saved["format"] == 1):
        run = start_run(Discretisation(setup, nodes, capacity))
    else:
        run = restore_run(setup, saved["run"])
        run.move_to(Discretisation(setup, nodes, capacity, run.discretisation.shift))
    run.watched = watched
    return run


@dataclass
class _Lanes:
    """Stacks the members' arguments. Spare lanes repeat the last, so that the shape is fixed."""

    count: int
    width: int
    solver: str

    def stack(self, trees: Sequence[Any]) -> Any:
        if self.width == 1:
            return trees[0]
        import jax

        from jaxschro.backend import xla  # noqa: F401  (it makes the structs pytrees)

        padded = [*trees, *[trees[-1]] * (self.width - self.count)]
        return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *padded))

    def unstack(self, progress: Progress) -> list[Progress]:
        if self.width == 1:
            return [progress]
        return [Progress(*(it[i] for it in progress)) for i in range(self.count)]


def _step_together(members: list[_Member], lanes: _Lanes, monitor: Monitor) -> None:
    first = members[0].run
    options = first.setup.options(lanes.solver, first.discretisation.capacity)
    space, equation = lanes.stack(
        [(m.run.discretisation.space, m.run.discretisation.equation) for m in members]
    )
    limits = lanes.stack([NO_LIMITS] * len(members))
    pause = (
        max(1, _HOST_WORK_PER_CALL // first.discretisation.capacity)
        if lanes.solver == "host"
        else MOST_STEPS
    )
    stepping = Stepping()
    while any(member.active for member in members):
        monitor.check()
        clock = lanes.stack([member.clock() for member in members])
        state = lanes.stack([member.run.state(pause) for member in members])
        outcomes = lanes.unstack(
            stepping(options, space, equation, state, clock, limits, batched=lanes.width > 1)
        )
        for member, progress in zip(members, outcomes, strict=True):
            if member.active:
                _accept(member, progress, monitor)


def _accept(member: _Member, progress: Progress, monitor: Monitor) -> None:
    run = member.run
    try:
        run.accept(progress)
    except Ending as ending:
        member.ending = ending
    else:
        monitor.passing(
            member.key, run.t / run.configuration.final_time, lambda: {"run": run_data(run)}
        )
