"""The solver of rows that share one basis of modes. `docs/basis.md` explains the method."""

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
from jaxschro.solvers.interface import Batch, Context, leaves_to_splines
from jaxschro.solvers.modes import costs
from jaxschro.solvers.modes.families.family import Family, Unsuited
from jaxschro.solvers.modes.families.grouping import families, parts_of, split
from jaxschro.solvers.modes.guess import FEWEST_MODES, Guess, first_guess, middle_row
from jaxschro.solvers.modes.refinement import Refinement
from jaxschro.solvers.modes.summary import blocks_of

_MIXED = 4  # the hardest row's modes over the easiest's, from which a refused family is halved
_MANY_WAVES = 500_000  # from which it is worth a look at how large they will be
_MOST_ROWS = 4096  # in a batch; each finds its own basis, and other workers can take the others


@dataclass(frozen=True)
class Modes:
    memory: float = np.inf

    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> Iterator[Batch]:
        """A row's work is a few matrix products, which NumPy does as fast as compiled code."""
        is_compiled = backend not in ("auto", "host") and not _batched_lapack_may_crash()
        for family in families(problem, rows):
            wave_size = fewest_modes(problem, family.rows)
            for places in in_tiles(np.arange(len(family.rows)), _MOST_ROWS):
                joint = family.rows.take(places)
                yield Batch(
                    replace(self, memory=memory),
                    joint,
                    backend if is_compiled else "host",
                    width=places.size,
                    wave_size=wave_size,
                    joint=joint,
                )

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Block]:
        for family in families(problem, batch.joint or batch.rows):
            yield from self._solve(family, batch, context)

    def _solve(self, family: Family, batch: Batch, context: Context) -> Iterator[Block]:
        """Rows that are left over try again on their own, where the others cannot hinder them."""
        if set(batch.keys).isdisjoint(family.rows.keys):
            return
        context.tally.spend(costs.OF_A_FAMILY + costs.OF_A_ROW * len(family.rows))
        refinement = None
        # A shape that moves may have a short sum only for the shorter or the looser rows.
        is_mixed = bool(np.ptp(family.ends) or np.ptp(family.asked))
        is_mixed &= family.searches.has_moving_shape
        try:
            if not (parts := parts_of(family)):
                may_leave = leaves_to_splines(family.problem, family.first)
                if may_leave and family.searches.is_unseen.all():
                    raise Unsuited("the data cannot be seen whole")
                guess = first_guess(family)
                is_mixed = guess.modes > _MIXED * guess.fewest_modes
                refinement = self._refinement(family, guess, batch, context)
                for attempt in refinement.solved():
                    yield from blocks_of(attempt)
        except (Unsuited, Ending, np.linalg.LinAlgError) as refusal:
            left = refinement.left if refinement else family.rows
            is_mixed |= isinstance(refusal, Ending)
            if len(left) < len(family.rows):
                parts = list(families(family.problem, left))
            elif len(left) > 1 and (is_mixed or self._serves_the_middle(family, batch, context)):
                parts = split(family, np.arange(len(left)) >= len(left) / 2)
            else:
                context.tally.spend(costs.OF_A_FAMILY * len(family.rows), then=0)
                yield from _refused(family, refusal)
                return
        for part in parts:
            yield from self._solve(part, batch, context)

    def _serves_the_middle(self, family: Family, batch: Batch, context: Context) -> bool:
        """A basis is tried on the corners of a sweep, whose failure need not be that of all."""
        alone = replace(batch, rows=family.rows).of_rows(np.array([middle_row(family)]))
        return any(
            block.status == Status.OK for block in self.solve(family.problem, alone, context)
        )

    def _refinement(
        self, family: Family, guess: Guess, batch: Batch, context: Context
    ) -> Refinement:
        return Refinement(
            family,
            guess,
            tally=context.tally,
            backend=batch.backend,
            memory=self.memory,
            monitor=context.monitor,
            finished=batch.finished,
            is_wanted=family.rows.is_among(set(batch.keys)),
            pending=np.arange(len(family.rows)),
        )


def fewest_modes(problem: Problem, rows: Rows) -> int:
    """About the fewest coefficients of a wave, if the rows save so many that this matters."""
    if rows.setting(lambda row: len(row.saved_times)).sum() > _MANY_WAVES:
        ends = next(families(problem, rows.take([0, -1])))
        with suppress(Unsuited, Ending):
            if ends.exact_terms:
                return int(first_guess(ends).fewest_modes) * problem.surfaces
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
    advice = "" if family.first.basis == "auto" else '; basis = "auto" would go on'
    for place, row in enumerate(family.rows):
        ending = stop(0, f"no basis of modes serves, since {refusal}{advice}")
        try:  # The search for faults may itself end a row.
            if problem.is_coupled and family.faults[place]:
                raise failure(family.faults[place])
            for surface in family.surfaces:
                RowData.of(problem.surface(surface), row).require_sound()
        except Ending as fault:
            ending = fault
        yield block_of(family.rows.take([place]), ending)
