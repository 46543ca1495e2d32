"""What a study asks of each row's waves. The answers are taken as soon as the row is solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxschro.analysis.observables import observe
from jaxschro.formulas.formula import Formula
from jaxschro.problem.problem import Problem
from jaxschro.results.description import Description
from jaxschro.results.outcome import Outcomes


@dataclass(frozen=True, eq=False)
class Questions:
    """An observable or an overlap has a formula for each surface."""

    description: Description
    observables: Mapping[str, Sequence[Formula]]
    overlaps: Mapping[str, Sequence[Formula]]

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

    def answered(self, problem: Problem, outcomes: Outcomes) -> Outcomes:
        """The outcomes, with answers for those that lack them."""
        lacking = {key: outcome for key, outcome in outcomes.items() if outcome.observed is None}
        if not (lacking and any(self.identity)):
            return outcomes
        with np.errstate(all="ignore"):
            found = observe(
                problem, list(lacking.values()), self.description, self.observables, self.overlaps
            )
        pairs = zip(lacking.items(), found, strict=True)
        return outcomes | {key: replace(row, observed=observed) for (key, row), observed in pairs}
