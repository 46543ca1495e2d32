"""The solver of rows that share one basis of modes. `docs/modes.md` explains the method."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from jaxschro.inputs.row_data import RowData
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, in_tiles
from jaxschro.results.block import Block, block_of
from jaxschro.results.status import Ending, Status, failure, stop
from jaxschro.solvers.interface import Batch, Context
from jaxschro.solvers.modes import costs
from jaxschro.solvers.modes.family import Family, Unsuited, families
from jaxschro.solvers.modes.guess import FEWEST_MODES, Guess, first_guess, middle_row
from jaxschro.solvers.modes.refinement import Refinement
from jaxschro.solvers.modes.summary import blocks_of

_MIXED = 4  # the hardest row's modes over the easiest's, from which a refused family is halved
_MANY_WAVES = 500_000  # from which it is worth a look at how large they will be
_MOST_ROWS = 4096  # in a batch; each finds its own basis, and other workers can take the others


@dataclass(frozen=True)
class Modes:
    """With `may_decline` it gives no result for a row that splines should take."""

    may_decline: bool
    memory: float = np.inf

    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> list[Batch]:
        """A row's work is a few matrix products, which NumPy does as fast as compiled code."""
        is_compiled = backend not in ("auto", "host") and not _batched_lapack_may_crash()
        return [
            Batch(
                replace(self, memory=memory),
                joint := family.rows.take(places),
                backend if is_compiled else "host",
                width=places.size,
                wave_size=wave_size,
                joint=joint,
            )
            for family in families(problem, rows)
            for wave_size in [_fewest_modes(family)]
            for places in in_tiles(np.arange(len(family.rows)), _MOST_ROWS)
        ]

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Block]:
        for family in families(problem, batch.joint or batch.rows):
            yield from self._solve(family, batch, context)

    def _solve(self, family: Family, batch: Batch, context: Context) -> Iterator[Block]:
        """Rows that are left over try again on their own, where the others cannot hinder them."""
        if set(batch.keys).isdisjoint(family.rows.keys):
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
                    yield from blocks_of(attempt)
        except (Unsuited, Ending, np.linalg.LinAlgError) as refusal:
            left = refinement.left if refinement else family.rows
            is_mixed |= isinstance(refusal, Ending) and not self.may_decline
            if len(left) < len(family.rows):
                parts = list(families(family.problem, left))
            elif len(left) > 1 and (is_mixed or self._serves_the_middle(family, batch, context)):
                parts = family.split(np.arange(len(left)) >= len(left) / 2)
            else:
                yield from () if self.may_decline else _refused(family, refusal)
                return
        for part in parts:
            yield from self._solve(part, batch, context)

    def _serves_the_middle(self, family: Family, batch: Batch, context: Context) -> bool:
        """A basis is tried on the corners of a sweep, whose failure need not be that of all."""
        if self.may_decline:
            return False
        alone = replace(batch, rows=family.rows).of_rows(np.array([middle_row(family)]))
        return any(
            block.status == Status.OK for block in self.solve(family.problem, alone, context)
        )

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
            is_wanted=family.rows.is_among(set(batch.keys)),
            pending=np.arange(len(family.rows)),
        )


def _fewest_modes(family: Family) -> int:
    if family.exact_terms and family.saved_counts.sum() > _MANY_WAVES:
        with suppress(Unsuited, Ending):
            ends = replace(family, rows=family.rows.take([0, -1]))
            return int(first_guess(ends).fewest_modes) * len(family.surfaces)
    return FEWEST_MODES


def _batched_lapack_may_crash() -> bool:
    """So it is reported of JAX on Windows, where there is no CUDA to lose."""
    if sys.platform != "win32":
        return False
    import jax

    return jax.__version_info__ <= (0, 11, 0)


def _refused(family: Family, refusal: Exception) -> Iterator[Block]:
    """Faulty data get the status that any solver would give them."""
    problem = family.problem
    advice = "" if problem.is_coupled else '; basis = "auto" would go on'
    for place, row in enumerate(family.rows):
        ending = stop(0, f"no basis of modes serves, since {refusal}{advice}")
        try:
            if problem.is_coupled and family.faults[place]:
                raise failure(family.faults[place])
            for surface in family.surfaces:
                RowData.of(problem.surface(surface), row).require_sound()
        except Ending as fault:
            ending = fault
        yield block_of(family.rows.take([place]), ending)
