"""The initial values of many rows of one problem, with the rows as an array axis."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.formulas.arrays import ON_ARRAYS
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import Survey, merged
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import nodes_of
from jaxschro.inputs.meanings import meanings_of
from jaxschro.inputs.row_data import RowData, start_rounding
from jaxschro.space.grid import make_grid

# These operations take no column of rows for their values.
NEEDS_ONE_ROW = ("eigenstate", "hermite", "laguerre", "opaque", *ON_ARRAYS)
_SAMPLES_AT_ONCE = 1_000_000


def single_names(formula: Formula) -> set[str]:
    """The parameters in which rows must agree, if it is to be evaluated for all of them at once."""
    nodes = (node for node in nodes_of(formula.steps) if node.operation in NEEDS_ONE_ROW)
    return {name for node in nodes for name in Formula(node).names} - {"x", "t"}


@dataclass(frozen=True, eq=False)
class Starts:
    """Its arrays have an entry for each distinct initial value. None of them is normalised."""

    data: Sequence[RowData]  # of rows that share their domain, α and ħ
    values: Mapping[str, np.ndarray]  # with an entry for each row

    @lazy
    def of_row(self) -> np.ndarray:
        """The number of each row's initial value."""
        formulas, numbers = self.data[0].given_start.values(), dict[Hashable, int]()
        rows = dict(enumerate(self.data))
        keys = zip(*(meanings_of(formula, rows).values() for formula in formulas), strict=True)
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys])

    @lazy
    def firsts(self) -> np.ndarray:
        """The first row of each initial value."""
        return np.unique(self.of_row, return_index=True)[1]

    @lazy
    def is_one_formula(self) -> bool:
        formulas = self.data[0].given_start.values()
        return self.firsts.size > 1 and not any(
            formula.details(operation) for formula in formulas for operation in NEEDS_ONE_ROW
        )

    def sample(self, x: np.ndarray, which: np.ndarray) -> np.ndarray:
        """These initial values along a last axis."""
        rows, first = self.firsts[which], self.data[0]
        if not self.is_one_formula:
            return np.stack([self.data[row].as_given(x) for row in rows], axis=-1)
        values = {name: column[rows] for name, column in self.values.items()}
        samples = first.problem.initial_value(np, values, x[..., None], first.start)
        return np.broadcast_to(samples, (*x.shape, rows.size))

    @lazy
    def surveys(self) -> list[list[Survey]]:
        """For each part of the initial value, the search of each distinct one."""
        first = self.data[0]
        if not self.is_one_formula:
            return [[self.data[row].survey_of_start for row in self.firsts]]
        values = {name: column[self.firsts] for name, column in self.values.items()}
        domain = first.configuration.cuts[0], first.configuration.cuts[-1]
        return [survey_each(formula, values, domain, 1.0) for formula in first.start.values()]

    @lazy
    def survey(self) -> Survey:
        return merged([found for part in self.surveys for found in part])

    @lazy
    def norms(self) -> np.ndarray:
        """Roughly."""
        grid, every = make_grid(self.survey.x.cuts, 4), np.arange(self.firsts.size)
        x, weights = np.ravel(grid.x), np.ravel(grid.weights)
        parts = np.array_split(every, min(every.size, 1 + every.size * x.size // _SAMPLES_AT_ONCE))
        return np.sqrt(np.concatenate([weights @ abs(self.sample(x, some)) ** 2 for some in parts]))

    def errors(self, which: np.ndarray) -> np.ndarray:
        """In L²: those of eigenstates and earlier solutions, and that of rounding."""
        rows, first = self.firsts[which], self.data[0]
        if not self.is_one_formula:
            return np.array(
                [self.data[row].carried_error + self.data[row].initial_rounding for row in rows]
            )
        values = {name: column[rows] for name, column in self.values.items()}
        grid = make_grid(self.survey.x.cuts, 4)
        rounding = start_rounding(first.problem, first.start, values, grid)
        return np.broadcast_to(first.carried_error + rounding, rows.shape)

    def doubt(self, row: int) -> str | None:
        return self.data[0 if self.is_one_formula else self.firsts[self.of_row[row]]].doubt
