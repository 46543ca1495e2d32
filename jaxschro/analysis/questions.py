"""What a study asks of the rows' waves. The answers are taken as soon as a block is solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxschro.analysis.classical import classical_values
from jaxschro.analysis.errors import Answers, measured_errors
from jaxschro.analysis.exact import references_of
from jaxschro.analysis.observables import observe
from jaxschro.analysis.regions import region_masses
from jaxschro.formulas.formula import Formula
from jaxschro.notices import Code, Notice
from jaxschro.problem.problem import Problem
from jaxschro.results.block import Block
from jaxschro.results.description import Description
from jaxschro.results.observed import Observed
from jaxschro.results.status import Status
from jaxschro.results.table import final_answers

_NO_REFERENCE = Notice(
    Code.REFERENCE,
    "it was not stored with this row, so the answers have no measured errors. Solve the row again "
    "in a new folder.",
)


@dataclass(frozen=True, eq=False)
class Questions:
    """An observable or an overlap has a formula for each surface."""

    description: Description
    observables: Mapping[str, Sequence[Formula]]
    overlaps: Mapping[str, Sequence[Formula]]
    waves: str  # those to keep once the answers are taken
    longest_history: int  # of a row that does not keep all of its waves

    @property
    def formulas(self) -> list[Formula]:
        named = *self.observables.values(), *self.overlaps.values()
        return [formula for formulas in named for formula in formulas]

    @property
    def identity(self) -> list[Any]:
        """Plain data. Where they are equal, the same row has the same answers."""
        asked = self.description
        # A parameter may have taken the usual name of an error's column.
        errors = [asked.names.errors[name] for name in asked.answers if name not in asked.absorbed]
        return [
            [formula.identity for formula in self.formulas],
            *(asked.observables, asked.overlaps, asked.spectra, asked.populations, asked.momenta),
            *(list(asked.regions.items()), list(asked.momentum_regions.items())),
            errors,
            [*asked.names.classical.values()] if asked.classical else [],
        ]

    @property
    def may_travel(self) -> bool:
        """Whether another process can answer them. An opaque function may need this one's state."""
        return not any(formula.details("opaque") for formula in self.formulas)

    def can_be_answered(self, block: Block) -> bool:
        """Whether a stored block has the waves that are wanted, and those that its answers need."""
        needed = "none"
        if block.observed is None and any(self.identity):
            needed = "all" if self.formulas or self.description.surfaces else "final"
        return block.has_waves(needed) and block.has_waves(self.waves)

    def answered(self, problem: Problem, block: Block) -> Block:
        """The block with its answers, and without the waves that are not wanted."""
        if block.observed is None and (any(self.identity) or block.reference):
            with np.errstate(all="ignore"):
                block = replace(block, observed=self._observed(problem, block, self.description))
                block = replace(block, observed=self._compared(problem, block))
        return block if self.waves == "all" else block.keeping(self.waves, self.longest_history)

    def at_the_end(self, problem: Problem, block: Block) -> Answers:
        """The answers alone, as the table has them."""
        if block.observed is None:
            block = block.at_the_end
            # A single time has no spectrum.
            description = replace(self.description, spectra=[])
            block = replace(block, observed=self._observed(problem, block, description))
        return final_answers(block, self.description)

    def _observed(self, problem: Problem, block: Block, description: Description) -> Observed:
        observed = observe(problem, block, description, self.observables, self.overlaps)
        return observed._replace(final=region_masses(block, description))

    def _compared(self, problem: Problem, block: Block) -> Observed | None:
        """The block's answers, with their measured errors and their classical values."""
        observed, asked = block.observed, self.description
        if observed is None or block.status != Status.OK or not asked.answers:
            return observed
        references, answers_of = references_of(problem, block), partial(self.at_the_end, problem)
        observed = observed.adding(*measured_errors(block, references, answers_of, asked.names))
        if "error_uncertainty" in block.numbers and not block.reference:
            observed = observed.adding({}, [(range(len(block.rows)), _NO_REFERENCE)])
        if asked.classical:
            final, series, concerns = classical_values(problem, block, asked, self.observables)
            observed = observed._replace(series={**observed.series, **series})
            observed = observed.adding(final, concerns)
        return observed
