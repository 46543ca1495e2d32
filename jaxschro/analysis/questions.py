"""What a study asks of the rows' waves. The answers are taken as soon as a block is solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxschro.analysis.observables import observe
from jaxschro.analysis.regions import region_masses
from jaxschro.formulas.formula import Formula
from jaxschro.problem.problem import Problem
from jaxschro.results.block import Block
from jaxschro.results.description import Description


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
        return [
            [formula.identity for formula in self.formulas],
            *(asked.observables, asked.overlaps, asked.spectra, asked.populations, asked.momenta),
            *(list(asked.regions.items()), list(asked.momentum_regions.items())),
        ]

    @property
    def may_travel(self) -> bool:
        """To another process. An opaque function may depend on the state of this one."""
        return not any(formula.details("opaque") for formula in self.formulas)

    def can_be_answered(self, block: Block) -> bool:
        """Whether a stored block has the waves that are wanted, and those that its answers need."""
        needed = "none"
        if block.observed is None and any(self.identity):
            needed = "all" if self.formulas or self.description.surfaces else "final"
        return block.has_waves(needed) and block.has_waves(self.waves)

    def answered(self, problem: Problem, block: Block) -> Block:
        """With its answers if it lacks them, and then without the waves that are not wanted."""
        if block.observed is None and any(self.identity):
            asked = self.description
            with np.errstate(all="ignore"):
                observed = observe(problem, block, asked, self.observables, self.overlaps)
                block = replace(
                    block, observed=observed._replace(final=region_masses(block, asked))
                )
        return block if self.waves == "all" else block.keeping(self.waves, self.longest_history)
