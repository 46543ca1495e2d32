"""Uniform meshes and steps: rows are prepared and booked in cohorts, and stepped in batches."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from jaxschro.backend.structs import map_arrays
from jaxschro.inputs.cohorts import cohorts, most_in_a_cohort
from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes, outcome_of
from jaxschro.results.status import FINISHED, Ending
from jaxschro.scheme.advance import Progress
from jaxschro.solvers.interface import Batch, Context, Rows
from jaxschro.solvers.monitor import Cancelled, Monitor
from jaxschro.solvers.stepping.checkpoint import restore_run, row_of, run_data, usable
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.run import Run, start_run
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import summarise
from jaxschro.solvers.uniform.batching import batches_by_shape
from jaxschro.solvers.uniform.calls import InTurn, SideBySide

_MOST_COMPARED, _MOST_COMPARED_VALUES = 256, 10_000_000  # time levels, and their coefficients


@dataclass(frozen=True)
class Uniform:
    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> list[Batch]:
        return batches_by_shape(self, problem, rows, backend, memory)

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Outcomes]:
        keys, largest = list(batch.rows), max(batch.rows.values(), key=lambda row: row.cells)
        size = batch.width if batch.width > 1 else most_in_a_cohort(largest)
        for start in range(0, len(keys), size):
            group = {key: Setup(problem, batch.rows[key]) for key in keys[start:][:size]}
            yield (outcomes := self.solve_group(group, batch, context))
            if len(outcomes) < len(group):
                raise Cancelled

    def solve_group(self, setups: dict[str, Setup], batch: Batch, context: Context) -> Outcomes:
        return solve_side_by_side(setups, batch, context)


@dataclass
class _Member:
    """A single row or a cohort."""

    keys: list[str]
    run: Run
    ending: Ending = FINISHED

    @property
    def active(self) -> bool:
        return self.ending is FINISHED and not self.run.finished

    def row(self, place: int) -> Run:
        return row_of(self.run, place) if len(self.keys) > 1 else self.run


def solve_side_by_side(setups: dict[str, Setup], batch: Batch, context: Context) -> Outcomes:
    """Runs that share their method and their driven data, and fit the batch's width and capacity.

    Those that want a reference keep their solution at `compared_times` too. Once cancelled, it
    returns those that have finished, if there are any.
    """
    outcomes, members = Outcomes(), list[_Member]()
    saved = {key: context.monitor.resume(key) for key in setups}
    waiting = list(_in_cohorts(setups, {key for key in setups if saved[key] is not None}))
    for keys, setup in waiting:
        try:
            members.append(_Member(keys, _begin(setup, batch, usable(setup, saved[keys[0]]))))
        except Ending as ending:
            if len(keys) == 1:
                outcomes[keys[0]] = outcome_of(setup.configuration, ending)
            else:  # alone, each row shows whether it was the cause
                waiting += [([key], setups[key]) for key in keys]
    try:
        if members:
            _step_together(members, batch, context.monitor)
    except Cancelled:
        if not (members := [member for member in members if not member.active]):
            raise
    for member in members:
        outcomes.update(
            zip(member.keys, summarise(member.run, member.ending, batch.backend), strict=True)
        )
    return outcomes


def _in_cohorts(setups: dict[str, Setup], resumed: set[str]) -> Iterator[tuple[list[str], Setup]]:
    """A row that has a checkpoint or a moving window of its own stays alone."""
    keys = {id(setup.configuration): key for key, setup in setups.items()}
    shared = defaultdict(list)
    for key, setup in setups.items():
        if key in resumed or setup.is_window:
            yield [key], setup
        else:
            shared[setup.problem].append(setup.configuration)
    for problem, rows in shared.items():
        for data in cohorts(problem, rows):
            yield [keys[id(row)] for row in data.rows], Setup.of(data)


def compared_times(setup: Setup) -> tuple[float, ...]:
    """The time levels at which a reference is taken: all, or as many as can be kept."""
    row = setup.configuration
    if row.reference is not True or "exact" in setup.problem.data:
        return ()
    most = max(2, min(_MOST_COMPARED, _MOST_COMPARED_VALUES // row.cells))
    counts = np.array([setup.planned_steps(piece) for piece in range(len(setup.time_cuts) - 1)])
    levels = np.unique(np.linspace(0, counts.sum(), most + 1).round())
    return tuple(np.interp(levels, np.cumsum([0, *counts]), setup.time_cuts).tolist())


def _begin(setup: Setup, batch: Batch, saved: Any) -> Run:
    nodes, compared = setup.uniform_nodes(), compared_times(setup)
    capacity = nodes.size - 1 if batch.backend == "host" else batch.capacity
    # Format 1 kept no waves at the compared times, so such a run starts again.
    if saved is None or (compared and saved["format"] == 1):
        run = start_run(Discretisation(setup, nodes, capacity))
    else:
        run = restore_run(setup, saved["run"])
        run.move_to(Discretisation(setup, nodes, capacity, run.discretisation.shift))
    run.compared_times = compared
    return run


def _step_together(members: list[_Member], batch: Batch, monitor: Monitor) -> None:
    """A cohort in which a row fails is replaced in `members` by its rows."""
    calls = (SideBySide if batch.width > 1 else InTurn)([member.run for member in members], batch)
    while any(member.active for member in members):
        monitor.check()
        progress = calls.advance([(member.run, member.active) for member in members])
        members[:] = [
            part
            for member, own in zip(members, progress, strict=True)
            for part in ([member] if own is None else _accepted(member, own, monitor))
        ]


def _accepted(member: _Member, progress: Progress, monitor: Monitor) -> list[_Member]:
    try:
        member.run.accept(progress)
    except Ending as ending:
        if len(member.keys) == 1:
            return [_Member(member.keys, member.run, ending)]
        return [
            part
            for place, key in enumerate(member.keys)
            for part in _accepted(
                _Member([key], member.row(place)),
                map_arrays(itemgetter((..., place)), progress),
                monitor,
            )
        ]
    fraction = member.run.t / member.run.configuration.final_time
    for place, key in enumerate(member.keys):
        monitor.passing(key, fraction, partial(_checkpoint, member, place))
    return [member]


def _checkpoint(member: _Member, place: int) -> dict[str, Any]:
    return {"run": run_data(member.row(place))}
