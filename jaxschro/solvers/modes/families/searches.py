"""What the search for narrow and rough features finds in the data of a family's rows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import Survey, merged
from jaxschro.formulas.formula import Formula
from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.rows import Rows
from jaxschro.solvers.modes.families.terms import PotentialTerm


@dataclass(frozen=True, eq=False)
class Searches:
    rows: Rows
    initial: InitialValues
    terms: Sequence[PotentialTerm]  # whose shapes may move
    layers: Sequence[PotentialTerm]

    @lazy
    def shapes(self) -> Survey:
        """The search of all shapes."""
        return merged([found for part in self._of_shapes for found in part])

    @lazy
    def drive(self) -> Survey:
        """The search of all coefficients, and of the shapes that move, in `t`."""
        surveys = [found for part in self._of_coefficients for found in part]
        return merged([*surveys, self.shapes] if self.has_moving_shape or not surveys else surveys)

    @property
    def has_moving_shape(self) -> bool:
        return any(term.moves for term in self.terms)

    @lazy
    def findings(self) -> dict[int, dict[str, list[Survey]]]:
        """By row and datum, the searches that could not see it whole or that warn of it."""
        parts = {
            "initial value": self.initial.searches,
            "potential": self._of_shapes + self._of_coefficients,
        }
        findings: dict[int, dict[str, list[Survey]]] = defaultdict(dict)
        for name, searches in parts.items():
            for surveys in searches:
                for row, found in enumerate(surveys):
                    if found.unseen or found.notices:
                        findings[row].setdefault(name, []).append(found)
        return findings

    @lazy
    def is_unseen(self) -> np.ndarray:
        """Whether some datum of each row could not be seen whole."""
        is_unseen = np.zeros(len(self.rows), bool)
        for row, parts in self.findings.items():
            is_unseen[row] = any(found.unseen for part in parts.values() for found in part)
        return is_unseen

    @lazy
    def _of_shapes(self) -> list[list[Survey]]:
        return [self._searched(term.shape) for term in (*self.terms, *self.layers)]

    @lazy
    def _of_coefficients(self) -> list[list[Survey]]:
        coefficients = (term.coefficient for term in self.terms)
        return [self._searched(a) for a in coefficients if "t" in a.names or a.may_overreach]

    def _searched(self, formula: Formula) -> list[Survey]:
        """Each row's survey. What lies past a row's final time is no fault of that row."""
        ends, domain = self.rows.final_times, self.rows.first.domain
        surveys = survey_each(formula, self.rows.values, domain, float(ends.max()))
        is_remarked = np.array([bool(found.unseen or found.notices) for found in surveys])
        for end in np.unique(ends[is_remarked & (ends < ends.max())]).tolist():
            rows = np.flatnonzero(is_remarked & (ends == end))
            shorter = survey_each(formula, self.rows.take(rows).values, domain, end)
            for row, found in zip(rows, shorter, strict=True):
                surveys[row] = found
        return surveys
