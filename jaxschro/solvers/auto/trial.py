"""The solver of `basis = "auto"`: the bases race on each group of rows, and the winner takes it."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxschro.inputs.row_data import RowData
from jaxschro.problem.configuration import MAX_DEGREE, ORDERS, Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups, in_tiles
from jaxschro.results.block import Block, keys_of
from jaxschro.results.status import Ending
from jaxschro.solvers.auto.race import Contender, SolverRace
from jaxschro.solvers.interface import Batch, Context, Solver

_MOST_ROWS = 4096  # in a race; other workers can take the others
# The work by which the favourite may be slower, since a look at its rivals would save no more.
_HEAD_START, _HEAD_START_OF_A_ROW = 0.15, 2e-3
_ODDS, _ODDS_OF_A_WINNER = 1.2, 3  # the factor on that, for a guess and after a race on like rows
_SHARING = 4  # rows with one α, from which modes are the favourite


@dataclass(frozen=True)
class Trial:
    solver_for: Callable[[Configuration, str], Solver]  # of a row in a basis
    memory: float = np.inf
    winner: str | None = None  # of the race that these rows had among others

    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> list[Batch]:
        """Rows in different decades of α seldom have the same winner."""
        from jaxschro.solvers.modes.solver import fewest_modes  # on demand, for a quick start

        alphas = np.asarray(problem.coefficients(rows.values)[0])
        bases = rows.labels((), lambda row: _bases_for(problem, row))
        return [
            Batch(
                replace(self, memory=memory),
                joint := rows.take(places),
                "host" if backend == "auto" else backend,
                may_compile=backend == "auto",
                width=places.size,
                wave_size=fewest_modes(problem, joint),
                joint=joint,
            )
            for alike in groups(bases, np.floor(np.log10(alphas / alphas.min())))
            for places in in_tiles(alike, _MOST_ROWS)
        ]

    def follow_up(self, problem: Problem, left: Batch) -> list[Batch]:
        """The rows that the race has left, cut as its winner would, for workers to share."""
        counts = Counter(sizes.basis for sizes in left.finished.values() if sizes.basis)
        if not counts:
            return [left]
        ((winner, _),) = counts.most_common(1)
        return [
            replace(part, solver=replace(self, winner=winner), joint=part.joint or part.rows)
            for part in self._batches_in(winner, problem, left)
        ]

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Block]:
        """It ends with the winner's first batch, unless there was a winner before."""
        bases, winner = _bases_for(problem, batch.rows.first), self.winner
        refusals: dict[str, list[Block]] = {basis: [] for basis in bases}
        unsolved, is_first = set(batch.keys), True
        monitor = context.monitor
        context = context._replace(monitor=replace(monitor, report=lambda keys, fraction: None))

        def report(entered: int, done: float) -> None:
            """The rows that have ended since they `entered` the race count by themselves."""
            if unsolved:
                monitor.report(list(unsolved), max(0, 1 - (1 - done) * entered / len(unsolved)))

        while unsolved:
            favourite = winner or _guess(problem, batch.rows)
            contenders = []
            for basis in sorted(bases, key=lambda basis: basis != favourite):
                ended = (set(batch.keys) - unsolved) | keys_of(refusals[basis])
                rest = _as_entered(batch, basis) if is_first else batch.without(ended)
                if rest.rows:
                    batches, rows = self._batches_in(basis, problem, rest), rest.joint or rest.rows
                    contenders.append(Contender(basis, problem, batches, rows, context))
            head_start = _HEAD_START + _HEAD_START_OF_A_ROW * len(unsolved)
            race = SolverRace(contenders, head_start, _ODDS_OF_A_WINNER if winner else _ODDS)
            for block in race.blocks(partial(report, len(unsolved))):
                yield from block.where(block.rows.is_among(unsolved))
                unsolved -= set(block.keys)
            for contender in contenders:
                refusals[contender.name] += contender.refused
            if race.winner is None:
                break
            winner, is_first = race.winner.name, False
            if self.winner is None and unsolved.isdisjoint(keys_of(race.winner.refused)):
                monitor.report(list(unsolved), 0)
                return
        # The last basis explains best why nothing serves.
        for block in (block for basis in reversed(bases) for block in refusals[basis]):
            yield from block.where(block.rows.is_among(unsolved))
            unsolved -= set(block.keys)

    def _batches_in(self, basis: str, problem: Problem, batch: Batch) -> Iterator[Batch]:
        """That basis's batches, cut from the joint rows so that resuming changes no result."""
        backend = "auto" if batch.may_compile else batch.backend
        solver, wanted = self.solver_for(batch.rows.first, basis), set(batch.keys)
        joint = batch.joint or batch.rows
        if basis == "splines":
            joint = _typical_first(joint)
        for part in solver.batches(problem, joint, backend, self.memory):
            if rows := part.rows.take(part.rows.is_among(wanted)):
                yield replace(
                    part,
                    rows=rows,
                    may_compile=batch.may_compile,
                    finished=batch.finished,
                    questions=batch.questions,
                )


def _as_entered(batch: Batch, basis: str) -> Batch:
    """As in an unbroken run, a basis leaves out the joint rows that only its rivals solved."""
    joint = (batch.joint or batch.rows).keys
    solving = {batch.finished[key].basis for key in joint if key in batch.finished} - {None}
    return batch.of_rows(np.arange(len(batch.rows))) if solving and basis not in solving else batch


def _typical_first(rows: Rows) -> Rows:
    """Splines take one row at a time, and a corner of the sweep or a short row would mislead."""
    from_middle = np.roll(np.arange(len(rows)), -(len(rows) // 2))
    is_short = rows.final_times[from_middle] < rows.final_times.mean()
    return rows.take(from_middle[np.argsort(is_short, kind="stable")])


def _bases_for(problem: Problem, row: Configuration) -> tuple[str, ...]:
    """A degree or a shift of the energy would mean nothing on a Fourier grid."""
    is_plain = row.degree == MAX_DEGREE and row.energy_shift == "auto" and row.order != ORDERS[-1]
    applies = {"modes": True, "fourier": is_plain, "splines": not problem.is_coupled}
    return tuple(basis for basis in applies if applies[basis])


def _guess(problem: Problem, rows: Rows) -> str:
    """Modes suit rows that may share them, and rough data. A wrong guess costs the head start."""
    if len(rows) >= _SHARING * np.unique(problem.coefficients(rows.values)[0]).size:
        return "modes"
    with suppress(Ending):
        surveys = RowData.of(problem.surface(0), rows.first).surveys.values()
        if not any(found.x.jumps.size or found.x.kinks.size for found in surveys):
            return "fourier"
    return "modes"
