"""Lets several solvers take turns on the same rows, until one of them has shown itself the fastest.

Each solver counts its work as it goes, and says how much it sees ahead. The turn goes to the one
with the least ahead. An early forecast may be far too high, so a solver that has had few turns
gets the benefit of the doubt. No clock is read, so the same rows always have the same winner.

A solver waits for its turn inside a greenlet, so it keeps all that it has found.
"""

import operator
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import partial
from math import sqrt

from greenlet import error, getcurrent, greenlet

from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows
from jaxschro.results.block import Block
from jaxschro.results.status import Status
from jaxschro.solvers.interface import Batch, Context, Tally

# A close rival gets the winner's work over this. One that seems twice as slow gets half as much.
_DOUBT = 10
_AFTER_SETTING_UP = 8  # times its work so far, which a run that has not begun to step expects
_LEAST_AHEAD = 1 / 3  # of a solver's work so far, so that one that is always nearly done must yield
_NEWS = 0.05  # of the part that is done: a smaller change is not reported
_FRAMES_OF_C = 16  # NumPy reads the last 10 before it reuses a large temporary array


@dataclass
class _Forecast(Tally):
    """The work spent on one batch, and that ahead. Each change gives the turn back to the race."""

    spent: float = 0.0  # with the work that was announced last
    announced: float = 0.0
    expected: float | None = None  # what the solver says will follow its steps
    marks: list[tuple[float, float]] = field(default_factory=list)  # work spent, and the part done

    def spend(self, work: float, then: float | None = None) -> None:
        self.spent, self.announced, self.expected = self.spent + work, max(work, 0), then
        getcurrent().parent.switch()

    def reached(self, done: float) -> None:
        if self.marks and (done < self.marks[-1][1] or not done):
            self.marks.clear()  # Another leg of the run has begun.
        self.marks.append((self.spent, done))

    @property
    def has_moved(self) -> bool:
        return bool(self.marks) and self.marks[-1][1] > self.marks[0][1]

    @property
    def is_guess(self) -> bool:
        return self.expected is None and not self.has_moved

    @property
    def evidence(self) -> float:
        """The work on which the forecast rests."""
        if self._steps_ahead <= (self.expected or 0):
            return self.spent
        return self.spent - self.marks[0][0]

    @property
    def ahead(self) -> float:
        if self.is_guess:
            return _AFTER_SETTING_UP * self.spent
        return max(self.announced, self._steps_ahead) + (self.expected or 0)

    @property
    def _steps_ahead(self) -> float:
        """The work left at the pace of the later steps, so that a run that gets stuck shows it."""
        if not self.has_moved:
            return 0.0
        (first, start), (last, done) = self.marks[0], self.marks[-1]
        middle = bisect_right(self.marks, (first + last) / 2, key=lambda mark: mark[0]) - 1
        spent, before = self.marks[middle]
        gained = max(done - before, (done - start) / _DOUBT)
        return (last - spent) * (1 - done) / gained


def _padded(run: Callable[[], None], frames: int = _FRAMES_OF_C) -> None:
    """Runs it behind so many frames of C. To read the stack past a greenlet's start may crash."""
    if frames:
        operator.call(_padded, run, frames - 1)
    else:
        run()


class Contender:
    """A solver with its batches, which hold these `rows` in all."""

    def __init__(
        self, name: str, problem: Problem, batches: Iterable[Batch], rows: Rows, context: Context
    ) -> None:
        self.name, self._rows, self._duration = name, len(rows), float(rows.final_times.sum())
        self.solved: list[Block] = []  # and not yet handed in
        self.refused: list[Block] = []
        self.has_served = False  # it has ended a batch, and solved some rows
        self._forecast, self._spent_before, self._duration_begun = _Forecast(), 0.0, 0.0
        self._has_solved, self._rows_ended = False, 0
        self._course = greenlet(partial(_padded, partial(self._run, problem, batches, context)))
        self._course.gr_context = copy_context()

    @property
    def is_out(self) -> bool:
        return self._course.dead and not self.has_served

    @property
    def spent(self) -> float:
        return self._spent_before + self._forecast.spent

    @property
    def done(self) -> float:
        """The part of its work, as far as that can be told."""
        done = self.spent - self._forecast.announced
        return 0.0 if self._forecast.is_guess else done / (done + self.ahead or 1)

    @property
    def ahead(self) -> float:
        """Rows that it has not begun are taken to cost as much for each unit of their time."""
        if self._course.dead or not self._duration_begun or self._rows_ended >= self._rows:
            return 0.0
        ahead, done = self._forecast.ahead, self.spent - self._forecast.announced
        later = (done + ahead) * max(self._duration / self._duration_begun - 1, 0)
        return max(ahead + later, _LEAST_AHEAD * done)

    @property
    def hope(self) -> float:
        """What is ahead if its forecast is too high. That is likelier the less it rests on."""
        ahead, evidence = self.ahead, self._spent_before + self._forecast.evidence
        return min(ahead, sqrt(ahead * _DOUBT * evidence))

    def take_turn(self) -> None:
        self._course.switch()

    def retire(self) -> None:
        with suppress(error):  # After an error, another thread may collect what is left of a race.
            self._course.throw()

    def _run(self, problem: Problem, batches: Iterable[Batch], context: Context) -> None:
        for batch in batches:
            self._spent_before, self._forecast = self.spent, _Forecast()
            self._duration_begun += float((batch.joint or batch.rows).final_times.sum())
            for block in batch.solver.solve(problem, batch, context._replace(tally=self._forecast)):
                (self.solved if block.status == Status.OK else self.refused).append(block)
                self._has_solved |= bool(self.solved)
                self._rows_ended += len(block.rows)
                getcurrent().parent.switch()
            self.has_served = self._has_solved
            self._forecast.spend(0, then=0)


class SolverRace:
    """The first contender is the favourite: its rivals must promise to save the `head_start`."""

    def __init__(self, contenders: Sequence[Contender], head_start: float, odds: float) -> None:
        self.contenders, self.head_start, self.odds = contenders, head_start, odds
        self.winner: Contender | None = None

    def blocks(self, report: Callable[[float], None]) -> Iterator[Block]:
        """It ends once the leader has solved a batch. What only a loser has solved is dropped.

        `report` hears the part of the work that seems done.
        """
        told = 0.0
        try:
            while running := [contender for contender in self.contenders if not contender.is_out]:
                hopes = {rival: self._weighed(rival, rival.hope) for rival in running}
                leader = min(hopes, key=hopes.__getitem__)
                del hopes[leader]
                if all(self._weighed(leader, leader.ahead) <= hope for hope in hopes.values()):
                    blocks, leader.solved = leader.solved, []
                    yield from blocks
                    if leader.has_served:
                        self.winner = leader
                        return
                    if abs((done := leader.done) - told) > _NEWS * done:
                        report(told := done)
                leader.take_turn()
        finally:
            for contender in self.contenders:
                contender.retire()

    def _weighed(self, contender: Contender, work: float) -> float:
        if contender is not self.contenders[0]:
            return work
        return work / self.odds - self.head_start
