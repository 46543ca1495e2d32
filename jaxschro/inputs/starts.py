"""The initial values of many rows of one problem, with the rows as an array axis."""

from dataclasses import dataclass

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import Survey, merged
from jaxschro.formulas.formula import NEEDS_ONE_ROW
from jaxschro.inputs.meanings import meanings_of
from jaxschro.inputs.row_data import RowData, start_rounding
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, numbered
from jaxschro.space.grid import make_grid

_SAMPLES_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Starts:
    """Its arrays have an entry for each distinct initial value. None of them is normalised."""

    problem: Problem
    rows: Rows  # they share their domain, α and ħ

    @lazy
    def first(self) -> RowData:
        return RowData.of(self.problem, self.rows.first)

    @lazy
    def of_row(self) -> np.ndarray:
        """The number of each row's initial value."""
        formulas = self.first.given_start.values()
        labels = (meanings_of(formula, self.problem, self.rows).tolist() for formula in formulas)
        return numbered(zip(*labels, strict=True))

    @lazy
    def distinct(self) -> Rows:
        """The first row of each initial value."""
        return self.rows.take(np.unique(self.of_row, return_index=True)[1])

    @lazy
    def apart(self) -> list[RowData]:
        """One for each initial value, unless one formula takes them all at once."""
        formulas = self.first.given_start.values()
        if len(self.distinct) == 1:
            return [self.first]
        if not any(formula.details(name) for formula in formulas for name in NEEDS_ONE_ROW):
            return []
        return [RowData.of(self.problem, row) for row in self.distinct]

    def sample(self, x: np.ndarray, which: np.ndarray) -> np.ndarray:
        """These initial values along a last axis."""
        if self.apart:
            return np.stack([self.apart[start].as_given(x) for start in which], axis=-1)
        values = {name: column[which] for name, column in self.distinct.values.items()}
        samples = self.problem.initial_value(np, values, x[..., None], self.first.start)
        return np.broadcast_to(samples, (*x.shape, which.size))

    @lazy
    def surveys(self) -> list[list[Survey]]:
        """For each part of the initial value, the search of each distinct one."""
        if self.apart:
            return [[data.survey_of_start for data in self.apart]]
        values, cuts = self.distinct.values, self.rows.first.cuts
        parts = self.first.start.values()
        return [survey_each(formula, values, (cuts[0], cuts[-1]), 1.0) for formula in parts]

    @lazy
    def survey(self) -> Survey:
        return merged([found for part in self.surveys for found in part])

    @lazy
    def norms(self) -> np.ndarray:
        """They are rough, since they only scale tolerances."""
        grid, every = make_grid(self.survey.x.cuts, 4), np.arange(len(self.distinct))
        x, weights = np.ravel(grid.x), np.ravel(grid.weights)
        parts = np.array_split(every, min(every.size, 1 + every.size * x.size // _SAMPLES_AT_ONCE))
        return np.sqrt(np.concatenate([weights @ abs(self.sample(x, some)) ** 2 for some in parts]))

    def errors(self, which: np.ndarray) -> np.ndarray:
        """In L²: those of eigenstates and earlier solutions, and that of rounding."""
        if self.apart:
            chosen = (self.apart[start] for start in which)
            return np.array([data.carried_error + data.initial_rounding for data in chosen])
        values = {name: column[which] for name, column in self.distinct.values.items()}
        grid = make_grid(self.survey.x.cuts, 4)
        rounding = start_rounding(self.problem, self.first.start, values, grid)
        return np.broadcast_to(self.first.carried_error + rounding, which.shape)

    @lazy
    def doubts(self) -> np.ndarray:
        """For each row, what calls its initial value into doubt; or None."""
        doubts = np.array([data.doubt for data in self.apart or [self.first]], object)
        return doubts[self.of_row * bool(self.apart)]
