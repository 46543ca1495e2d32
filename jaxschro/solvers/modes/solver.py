"""The solver of rows that share one basis of modes. `docs/modes.md` explains the method."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcomes, outcome_of
from jaxschro.results.status import Ending, Status, failure, stop
from jaxschro.solvers.interface import Batch, Context, Rows
from jaxschro.solvers.modes import costs
from jaxschro.solvers.modes.family import Family, Unsuited, families, in_tiles
from jaxschro.solvers.modes.guess import Guess, first_guess, middle_row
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
        is_compiled = backend not in ("auto", "host") and not _batched_lapack_may_crash()
        return [
            Batch(
                replace(self, memory=memory),
                {key: rows[key] for key in keys.tolist()},
                backend if is_compiled else "host",
                width=keys.size,
                is_joint=True,
            )
            for family in families(problem, rows)
            for keys in in_tiles(np.array(list(family.rows)), _MOST_ROWS)
        ]

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Outcomes]:
        for family in families(problem, batch.rows):
            yield from self._solve(family, batch, context)

    def _solve(self, family: Family, batch: Batch, context: Context) -> Iterator[Outcomes]:
        """Rows that are left over try again on their own, where the others cannot hinder them."""
        if family.rows.keys() <= batch.finished.keys():
            return
        refinement = None
        # A shape that moves may have a short sum only for the shorter or the looser rows.
        is_mixed = family.moves and bool(np.ptp(family.ends) or np.ptp(family.asked))
        try:
            if not (parts := family.parts()):
                if self.may_decline and family.is_unseen.all():
                    return
                guess = first_guess(family)
                is_mixed = guess.modes > _MIXED * guess.fewest_modes
                refinement = self._refinement(family, guess, batch, context)
                for attempt in refinement.solved():
                    yield outcomes_of(attempt, batch.backend)
        except (Unsuited, Ending, np.linalg.LinAlgError) as refusal:
            left = refinement.left if refinement else family.rows
            is_mixed |= isinstance(refusal, Ending) and not self.may_decline
            if len(left) < len(family.rows):
                parts = list(families(family.problem, left))
            elif len(left) > 1 and (is_mixed or self._serves_the_middle(family, batch, context)):
                parts = family.split(np.arange(len(left)) >= len(left) / 2)
            else:
                yield {} if self.may_decline else _refused(family, refusal)
                return
        for part in parts:
            yield from self._solve(part, batch, context)

    def _serves_the_middle(self, family: Family, batch: Batch, context: Context) -> bool:
        """A basis is tried on the corners of a sweep, whose failure need not be that of all."""
        if self.may_decline:
            return False
        key = list(family.rows)[middle_row(family)]
        alone = replace(batch, rows={key: family.rows[key]}, finished={})
        solved = self.solve(family.problem, alone, context)
        return any(outcome.status == Status.OK for part in solved for outcome in part.values())

    def _refinement(
        self, family: Family, guess: Guess, batch: Batch, context: Context
    ) -> Refinement:
        unlimited = costs.Budget(np.inf, len(family.rows))
        return Refinement(
            family,
            guess,
            budget=costs.budget_for(family, guess) if self.may_decline else unlimited,
            backend=batch.backend,
            memory=self.memory,
            monitor=context.monitor,
            finished=batch.finished,
            pending=np.arange(len(family.rows)),
        )


def _batched_lapack_may_crash() -> bool:
    """So it is reported of JAX on Windows, where there is no CUDA to lose."""
    if sys.platform != "win32":
        return False
    import jax

    return jax.__version_info__ <= (0, 11, 0)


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
