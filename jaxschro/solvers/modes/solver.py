"""The solver of rows that share one basis of modes. `docs/modes.md` explains the method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes, outcome_of
from jaxschro.results.status import Ending, stop
from jaxschro.solvers.interface import Batch, Context, Rows
from jaxschro.solvers.modes import costs
from jaxschro.solvers.modes.family import Family, Unsuited, families, in_tiles
from jaxschro.solvers.modes.guess import first_guess
from jaxschro.solvers.modes.refinement import Refinement
from jaxschro.solvers.modes.summary import outcomes_of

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
        try:
            if parts := family.parts():
                for part in parts:
                    yield from self._solve(part, backend, context)
                return
            for attempt in self._refinement(family, backend, context).solved():
                outcomes = outcomes_of(attempt, backend)
                for key in outcomes:
                    del left[key]
                yield outcomes
        except (Unsuited, Ending, np.linalg.LinAlgError) as refusal:
            if len(left) < len(family.rows):
                for rest in families(family.problem, left):
                    yield from self._solve(rest, backend, context)
            elif not self.may_decline:
                yield _refused(family, refusal)

    def _refinement(self, family: Family, backend: str, context: Context) -> Refinement:
        if self.may_decline and (family.starts.survey.unseen or family.potential_survey.unseen):
            raise Unsuited("the data cannot be seen whole")
        guess = first_guess(family)
        unlimited = costs.Budget(np.inf, len(family.rows))
        budget = costs.budget_for(family, guess) if self.may_decline else unlimited
        return Refinement(family, guess, budget, backend, self.memory, context.monitor)


def _refused(family: Family, refusal: Exception) -> Outcomes:
    """Faulty data get the status that any solver would give them."""
    outcomes = {}
    for key, data in zip(family.rows, family.data, strict=True):
        ending = stop(0, f'no basis of modes serves, since {refusal}; basis = "auto" would go on')
        try:
            data.require_sound()
        except Ending as fault:
            ending = fault
        outcomes[key] = outcome_of(data.configuration, ending)
    return outcomes
