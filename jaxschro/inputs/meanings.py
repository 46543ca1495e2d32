"""Which rows of a sweep make the same function of a formula."""

from functools import reduce
from operator import add, attrgetter

import numpy as np

from jaxschro.coordinates import COORDINATES
from jaxschro.formulas.formula import Adiabatic, Formula, Initial
from jaxschro.formulas.tree import without_zeros
from jaxschro.inputs.states import are_first_eigenstates
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, numbered
from jaxschro.shapes import Values


def meanings_of(formula: Formula, problem: Problem, rows: Rows) -> np.ndarray:
    """Labels that are equal where rows make the same function of `x` and `t` of the formula."""
    names, domain = sorted(formula.names - COORDINATES), attrgetter("all_cuts")
    if not formula.details("eigenstate") or len(rows) == 1:
        return rows.labels(names, domain)
    marks = formula.details("eigenstate")
    if set(marks) == {Initial()}:
        of_starts = (
            meanings_of(part.data[name], part, rows).tolist()
            for part in problem.normalised_together or [problem]
            for name in ("initial", "amplitude", "phase")
            if name in part.data
        )
        # ħ divides the phase.
        alike = rows.labels(names, domain).tolist(), rows.hbar.tolist(), *of_starts
        return numbered(zip(*alike, strict=True))
    if isinstance(marks[0], Adiabatic):
        return _of_adiabatic(marks[0], rows)
    if not are_first_eigenstates(formula):
        return rows.labels(rows.values, domain)
    return _of_first_eigenstates(formula, problem, rows)


def _of_adiabatic(mark: Adiabatic, rows: Rows) -> np.ndarray:
    parts = (*mark.matrix, mark.function)
    at_start = (Formula(without_zeros(part.tree({"t": 0}))) for part in parts)
    used = {name for part in at_start for name in part.names} - COORDINATES
    # It is fitted to the tolerance.
    return rows.labels(
        rows.values if mark.function.details("eigenstate") else used,
        lambda row: (row.all_cuts, row.adaptive and row.adaptive.tolerance),
    )


def _of_first_eigenstates(formula: Formula, problem: Problem, rows: Rows) -> np.ndarray:
    from jaxschro.spectrum.lowest import potential_at  # on demand, for a quick start

    names = sorted(formula.names - COORDINATES)
    wells = [problem.well(surface) for surface in dict.fromkeys(formula.details("eigenstate"))]

    def meaning(row: Configuration) -> tuple:
        used = [row.values[name] for name in names]
        potentials = (potential_at(well, row, 0.0) for well in wells)
        return (*used, row.all_cuts, *row.alphas.tolist(), *potentials)

    # A well takes a tree to find, so rows that must agree in it ask once.
    swept = rows.swept(rows.values)
    fixed = {name: value for name, value in rows.first.values.items() if name not in swept}
    labels = rows.labels(swept & deciding_names(problem, formula, fixed), attrgetter("all_cuts"))
    firsts = np.unique(labels, return_index=True)[1]
    return numbered(meaning(rows[first]) for first in firsts)[labels]


def deciding_names(problem: Problem, formula: Formula, fixed: Values) -> set[str]:
    """The names that a formula with eigenstates may depend on, once some values are `fixed`."""
    wells = (problem.well(surface) for surface in dict.fromkeys(formula.details("eigenstate")))
    potential = Formula(reduce(add, (well.data["potential"].tree({}) for well in wells)))
    if are_first_eigenstates(formula):
        # The second pass drops the drives whose sines the first has made zero.
        for _ in range(2):
            potential = Formula(without_zeros(potential.tree({**fixed, "t": 0})))
    return {*formula.names, *potential.names, *problem.definitions.form}
