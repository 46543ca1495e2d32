"""Formulas with their eigenstates filled in, and how far the states' errors can move them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxschro.formulas.formula import Formula, Level
from jaxschro.formulas.tree import Node, apply, variable
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.results.status import failure
from jaxschro.shapes import Values
from jaxschro.space.grid import Grid
from jaxschro.spectrum.eigenstates import MOST_STATES, UNDETERMINED, Eigenstates

_SLOPE_MARGIN = 1.01  # for the terms of second order, and for the peaks between the samples
_PEAK_MARGIN = 10  # of an eigenstate's largest error, over its L² error spread on the least cell
_LINEAR = 1e-6  # of a formula's change with a state: a smaller bend is taken for rounding


class Inexact(NamedTuple):
    """A function that is known only to within an L² error."""

    formula: Formula
    error: Any = 0.0
    doubt: str | None = None  # why even that is not assured


class WithStates(NamedTuple):
    """A formula that uses eigenstates, with a table for each of them."""

    given: Formula
    values: Values  # those that are filled in too
    spectra: dict[Level, Eigenstates]
    tables: dict[Level, Node]

    @property
    def formula(self) -> Formula:
        return Formula(self.given.tree(self.values, self.tables.__getitem__))

    def inexact(self, grid: Grid, sample: Callable[[Formula], np.ndarray]) -> Inexact:
        """`sample` gives a formula at the grid's points, perhaps with a last axis of rows."""
        formula, error = self.formula, np.float64(0)
        unmoved = sample(formula)

        def change(n: Level, step: float) -> np.ndarray:
            moved = self._replace(tables=self.tables | {n: self.tables[n] + step})
            return sample(moved.formula) - unmoved

        for n, spectrum in self.spectra.items():
            own, nodes = spectrum.state_bounds[int(n.number)], spectrum.waves[int(n.number)].places
            step = 1 / np.sqrt(np.ptp(nodes))
            up, down, further = change(n, step), change(n, -step), change(n, np.e * step)
            bend = np.maximum(abs(up + down), abs(further - np.e * up)).max(axis=(0, 1))
            slope = abs(up).max(axis=(0, 1))
            moves = _SLOPE_MARGIN * own * slope / step
            # With no slope to carry an L² error over, the largest error must serve.
            if not (is_linear := bend <= _LINEAR * slope).all():
                peak = _PEAK_MARGIN * own / np.sqrt(np.diff(nodes).min())
                changes = np.fmax(abs(change(n, peak)), abs(change(n, -peak)))
                moves = np.where(is_linear, moves, np.sqrt(np.tensordot(grid.weights, changes**2)))
            error = error + moves
        notices = (notice for spectrum in self.spectra.values() for notice in spectrum.notices)
        doubts = (notice.explanation.rstrip(".") for notice in notices)
        return Inexact(formula, error, next(doubts, None))


def with_states(
    problem: Problem, row: Configuration, formula: Formula, values: Values
) -> WithStates:
    """The states are those of this row's potential. `values` must decide their levels."""
    from jaxschro.spectrum.lowest import spectrum_of  # on demand, for a quick start

    levels = list[Level]()
    formula.tree(values, lambda level: levels.append(level) or variable("x"))  # type: ignore[func-returns-value]
    if any(n < 0 or n % 1 or n >= MOST_STATES for n, _ in levels):
        raise failure(f"eigenstate(n) takes a whole number from 0 to {MOST_STATES - 1}")
    spectra, tables = {}, {}
    for level in levels:
        n, well = int(level.number), problem.well(level.surface)
        highest = max(int(other.number) for other in levels if other.surface == level.surface)
        spectrum = spectra[level] = spectrum_of(well, row, highest + 1)
        if not spectrum.state_bounds[n] < UNDETERMINED:
            raise failure(f"eigenstate({n}) is not determined: {spectrum.doubt(n)}")
        tables[level] = apply("table", variable("x"), detail=spectrum.waves[n].as_pieces()[0])
    return WithStates(formula, values, spectra, tables)
