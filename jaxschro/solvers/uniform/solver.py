"""Uniform meshes and steps: rows are prepared and booked in cohorts, and stepped in batches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from jaxschro.backend.structs import map_arrays
from jaxschro.inputs.cohorts import cohorts, most_in_a_cohort
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import FINISHED, Ending
from jaxschro.scheme.advance import Stepped
from jaxschro.solvers.interface import Batch, Context, needs_reference
from jaxschro.solvers.monitor import Cancelled, Monitor
from jaxschro.solvers.stepping.checkpoint import restore_run, row_of, run_data, usable
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.run import Run, start_run
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import summarise
from jaxschro.solvers.uniform.batching import batches_by_shape
from jaxschro.solvers.uniform.calls import InTurn, SideBySide

_MOST_COMPARED, _MOST_COMPARED_VALUES = 256, 10_000_000  # time levels, and their coefficients

Cohort = tuple[list[str], Setup]  # with the keys of its rows


@dataclass(frozen=True)
class Uniform:
    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> list[Batch]:
        return batches_by_shape(self, problem, rows, backend, memory)

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Block]:
        size = batch.width if batch.width > 1 else min(map(most_in_a_cohort, batch.rows.settings))
        for start in range(0, len(batch.rows), size):
            rows = batch.rows.take(slice(start, start + size))
            yield from self.solve_group(problem, rows, batch, context)

    def solve_group(
        self, problem: Problem, rows: Rows, batch: Batch, context: Context
    ) -> Iterator[Block]:
        return solve_side_by_side(in_cohorts(problem, rows, context.monitor), batch, context)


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


def solve_side_by_side(given: Iterable[Cohort], batch: Batch, context: Context) -> Iterator[Block]:
    """Solves runs that share their method and driven data, and fit the batch's width and capacity.

    Those that want a reference keep their solution at `compared_times` too. Once cancelled, it
    still yields those that have finished.
    """
    waiting, members = list(given), list[_Member]()
    for keys, setup in waiting:
        saved = context.monitor.resume(keys[0])
        try:
            members.append(_Member(keys, _begin(setup, batch, usable(setup, saved))))
        except Ending as ending:
            if len(keys) == 1:
                yield block_of(Rows.of(setup.configuration, keys[0]), ending)
            else:  # alone, each row shows whether it was the cause
                rows = zip(keys, setup.data.rows, strict=True)
                waiting += [([key], Setup(setup.problem, row)) for key, row in rows]
    try:
        if members:
            _step_together(members, batch, context.monitor)
    except Cancelled:
        yield from _summaries([member for member in members if not member.active], batch)
        raise
    yield from _summaries(members, batch)


def _summaries(members: list[_Member], batch: Batch) -> Iterator[Block]:
    for member in members:
        yield from summarise(member.run, member.keys, member.ending, batch.backend)


def in_cohorts(problem: Problem, rows: Rows, monitor: Monitor) -> Iterator[Cohort]:
    """Groups the rows into cohorts. A row that has a checkpoint stays alone."""
    is_resumed = rows.is_among(monitor.checkpointed())
    for place in np.flatnonzero(is_resumed):
        yield [rows.keys[place]], Setup(problem, rows[place])
    for data in cohorts(problem, rows.take(~is_resumed)):
        yield data.rows.keys.tolist(), Setup.of(data)


def compared_times(setup: Setup) -> tuple[float, ...]:
    """The time levels at which a reference is taken: all, or as many as can be kept."""
    row = setup.configuration
    if not needs_reference(setup.problem, row):
        return ()
    most = max(2, min(_MOST_COMPARED, _MOST_COMPARED_VALUES // row.cells))
    counts = setup.planned_steps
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
        stepped = calls.advance([(member.run, member.active) for member in members])
        members[:] = [
            part
            for member, taken in zip(members, stepped, strict=True)
            for part in ([member] if taken is None else _accepted(member, taken, monitor))
        ]


def _accepted(member: _Member, stepped: Stepped, monitor: Monitor) -> list[_Member]:
    try:
        member.run.accept(stepped)
    except Ending as ending:
        if len(member.keys) == 1:
            return [_Member(member.keys, member.run, ending)]
        return [
            part
            for place, key in enumerate(member.keys)
            for part in _accepted(
                _Member([key], member.row(place)),
                map_arrays(itemgetter((..., place)), stepped),
                monitor,
            )
        ]
    fraction = member.run.t / member.run.configuration.final_time
    monitor.passing(member.keys, fraction, partial(_checkpoint, member))
    return [member]


def _checkpoint(member: _Member, place: int) -> dict[str, Any]:
    return {"run": run_data(member.row(place))}
