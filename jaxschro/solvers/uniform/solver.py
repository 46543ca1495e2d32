"""Uniform meshes and steps: rows of one shape, stepped side by side under `vmap`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes, outcome_of
from jaxschro.results.status import FINISHED, Ending
from jaxschro.scheme.advance import MOST_STEPS, NO_LIMITS, Progress
from jaxschro.scheme.clock import Clock
from jaxschro.solvers.interface import Batch, Context, Rows
from jaxschro.solvers.monitor import Cancelled, Monitor
from jaxschro.solvers.stepping.checkpoint import restore_run, run_data, usable
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.kernel import Stepping
from jaxschro.solvers.stepping.run import Run, start_run
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import summarise
from jaxschro.solvers.uniform.batching import batches_by_shape

_MOST_COMPARED, _MOST_COMPARED_VALUES = 256, 10_000_000  # time levels, and their coefficients
_HOST_WORK_PER_CALL = 2_000_000  # cells times steps, so that Ctrl-C is heard


@dataclass(frozen=True)
class Uniform:
    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> list[Batch]:
        return batches_by_shape(self, problem, rows, backend, memory)

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Outcomes]:
        keys = list(batch.rows)
        for start in range(0, len(keys), batch.width):
            group = {key: Setup(problem, batch.rows[key]) for key in keys[start:][: batch.width]}
            yield (outcomes := self.solve_group(group, batch, context))
            if len(outcomes) < len(group):
                raise Cancelled

    def solve_group(self, setups: dict[str, Setup], batch: Batch, context: Context) -> Outcomes:
        return solve_side_by_side(setups, batch, context)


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


def solve_side_by_side(setups: dict[str, Setup], batch: Batch, context: Context) -> Outcomes:
    """Runs that share their method and their driven data, and fit the batch's width and capacity.

    Those that want a reference keep their solution at `compared_times` too. Once cancelled, it
    returns those that have finished, if there are any.
    """
    outcomes, members = {}, []
    capacity = 0 if batch.backend == "host" else batch.capacity
    for key, setup in setups.items():
        try:
            saved = usable(setup, context.monitor.resume(key))
            members.append(_Member(key, _begin(setup, capacity, saved)))
        except Ending as ending:
            outcomes[key] = outcome_of(setup.configuration, ending)
    try:
        if members:
            _step_together(members, batch, context.monitor)
    except Cancelled:
        if not (members := [member for member in members if not member.active]):
            raise
    for member in members:
        outcomes[member.key] = summarise(member.run, member.ending, batch.backend)
    return outcomes


def compared_times(setup: Setup) -> tuple[float, ...]:
    """The time levels at which a reference is taken: all, or as many as can be kept."""
    row = setup.configuration
    if row.reference is not True or "exact" in setup.problem.data:
        return ()
    most = max(2, min(_MOST_COMPARED, _MOST_COMPARED_VALUES // row.cells))
    counts = np.array([setup.planned_steps(piece) for piece in range(len(setup.time_cuts) - 1)])
    levels = np.unique(np.linspace(0, counts.sum(), most + 1).round())
    return tuple(np.interp(levels, np.cumsum([0, *counts]), setup.time_cuts).tolist())


def _begin(setup: Setup, capacity: int, saved: Any) -> Run:
    nodes, compared = setup.uniform_nodes(), compared_times(setup)
    capacity = capacity or nodes.size - 1
    # Format 1 kept no waves at the compared times, so such a run starts again.
    if saved is None or (compared and saved["format"] == 1):
        run = start_run(Discretisation(setup, nodes, capacity))
    else:
        run = restore_run(setup, saved["run"])
        run.move_to(Discretisation(setup, nodes, capacity, run.discretisation.shift))
    run.compared_times = compared
    return run


def _stacked(trees: Sequence[Any], width: int) -> Any:
    """Spare places repeat the last member, so that the shape is fixed."""
    if width == 1:
        return trees[0]
    import jax

    from jaxschro.backend import xla  # noqa: F401  (it makes the structs pytrees)

    padded = [*trees, *[trees[-1]] * (width - len(trees))]
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *padded))


def _step_together(members: list[_Member], batch: Batch, monitor: Monitor) -> None:
    meshes, width = [member.run.discretisation for member in members], batch.width
    capacity = meshes[0].capacity
    options = members[0].run.setup.options(batch.backend, capacity)
    space, equation = _stacked([(mesh.space, mesh.equation) for mesh in meshes], width)
    limits = _stacked([NO_LIMITS] * len(members), width)
    pause = max(1, _HOST_WORK_PER_CALL // capacity) if batch.backend == "host" else MOST_STEPS
    stepping = Stepping()
    while any(member.active for member in members):
        monitor.check()
        clock = _stacked([member.clock() for member in members], width)
        state = _stacked([member.run.state(pause) for member in members], width)
        whole = stepping(options, space, equation, state, clock, limits, batched=width > 1)
        for place, member in enumerate(members):
            if member.active:
                own = whole if width == 1 else Progress(*(part[place] for part in whole))
                _accept(member, own, monitor)


def _accept(member: _Member, progress: Progress, monitor: Monitor) -> None:
    run = member.run
    try:
        run.accept(progress)
    except Ending as ending:
        member.ending = ending
    else:
        fraction = run.t / run.configuration.final_time
        monitor.passing(member.key, fraction, lambda: {"run": run_data(run)})
