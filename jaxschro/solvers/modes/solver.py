"""The solver of rows that share one basis of modes. `docs/modes.md` explains the method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes, outcome_of
from jaxschro.results.status import Ending, failure, stop
from jaxschro.solvers.interface import Batch, Context, Rows
from jaxschro.solvers.modes import costs
from jaxschro.solvers.modes.family import Family, Unsuited, families, in_tiles
from jaxschro.solvers.modes.guess import Guess, first_guess
from jaxschro.solvers.modes.refinement import Refinement
from jaxschro.solvers.modes.summary import outcomes_of

_MIXED = 4  # the hardest row's modes over the easiest's, from which a refused family is halved
_MOST_ROWS = 4096  # in a batch; each finds its own basis, and other workers can take the others


@dataclass(frozen=True)
class Modes:
    """With `may_decline` it gives no outcome for a row that splines should take."""

    may_decline: bool
    memory: float = np.inf

    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> list[Batch]:
        """A row's work is a few matrix products, which NumPy does as fast as compiled code."""
        solver, first = replace(self, memory=memory), "host" if backend == "auto" else backend
        return [
            Batch(solver, {key: rows[key] for key in keys.tolist()}, first, width=keys.size)
            for family in families(problem, rows)
            for keys in in_tiles(np.array(list(family.rows)), _MOST_ROWS)
        ]

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Outcomes]:
        for family in families(problem, batch.rows):
            yield from self._solve(family, batch.backend, context)

    def _solve(self, family: Family, backend: str, context: Context) -> Iterator[Outcomes]:
        """Rows that are left over try again on their own, where the others cannot hinder them."""
        left = dict(family.rows)
        # A shape that moves may have a short sum only for the shorter or the looser rows.
        is_mixed = family.moves and bool(np.ptp(family.ends) or np.ptp(family.asked))
        try:
            if parts := family.parts():
                for part in parts:
                    yield from self._solve(part, backend, context)
                return
            if self.may_decline and (family.start_survey.unseen or family.potential_survey.unseen):
                return
            guess = first_guess(family)
            is_mixed = guess.modes > _MIXED * guess.fewest_modes
            for attempt in self._refinement(family, guess, backend, context).solved():
                outcomes = outcomes_of(attempt, backend)
                for key in outcomes:
                    del left[key]
                yield outcomes
        except (Unsuited, Ending, np.linalg.LinAlgError) as refusal:
            is_mixed |= isinstance(refusal, Ending) and not self.may_decline
            if len(left) < len(family.rows):
                parts = list(families(family.problem, left))
            elif is_mixed and len(left) > 1:
                parts = family.split(np.arange(len(left)) >= len(left) / 2)
            else:
                yield {} if self.may_decline else _refused(family, refusal)
                return
            for part in parts:
                yield from self._solve(part, backend, context)

    def _refinement(
        self, family: Family, guess: Guess, backend: str, context: Context
    ) -> Refinement:
        unlimited = costs.Budget(np.inf, len(family.rows))
        budget = costs.budget_for(family, guess) if self.may_decline else unlimited
        return Refinement(family, guess, budget, backend, self.memory, context.monitor)


def _refused(family: Family, refusal: Exception) -> Outcomes:
    """Faulty data get the status that any solver would give them."""
    outcomes, problem = {}, family.problem
    advice = "" if problem.is_coupled else '; basis = "auto" would go on'
    for number, (key, row) in enumerate(family.rows.items()):
        ending = stop(0, f"no basis of modes serves, since {refusal}{advice}")
        try:
            if problem.is_coupled and family.faults[number]:
                raise failure(family.faults[number])
            for data in family.data:
                data[number].require_sound()
        except Ending as fault:
            ending = fault
        outcomes[key] = outcome_of(row, ending)
    return outcomes
