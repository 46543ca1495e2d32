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

_OF_START = "initial", "amplitude", "phase"


def meanings_of(formula: Formula, problem: Problem, rows: Rows) -> np.ndarray:
    """Labels that are equal where rows make the same function of `x` and `t` of the formula."""
    names, domain = sorted(formula.names - COORDINATES), attrgetter("all_cuts")
    if not formula.details("eigenstate") or len(rows) == 1:
        return rows.labels(names, domain)
    if set(formula.details("eigenstate")) == {Initial()}:
        parts = problem.normalised_together or [problem]
        of_starts = (
            meanings_of(part.data[name], part, rows).tolist()
            for part in parts
            for name in _OF_START
            if name in part.data
        )
        # ħ divides the phase.
        alike = rows.labels(names, domain).tolist(), rows.hbar.tolist(), *of_starts
        return numbered(zip(*alike, strict=True))
    if isinstance(mark := formula.details("eigenstate")[0], Adiabatic):
        at_start = (
            Formula(without_zeros(part.tree({"t": 0}))) for part in (*mark.matrix, mark.function)
        )
        used = {name for part in at_start for name in part.names} - COORDINATES
        # It is fitted to the tolerance.
        return rows.labels(
            rows.values if mark.function.details("eigenstate") else used,
            lambda row: (row.all_cuts, row.adaptive and row.adaptive.tolerance),
        )
    if not are_first_eigenstates(formula):
        return rows.labels(rows.values, domain)
    from jaxschro.spectrum.lowest import potential_at  # on demand, for a quick start

    wells = [problem.well(surface) for surface in dict.fromkeys(formula.details("eigenstate"))]

    def meaning(row: Configuration) -> tuple:
        used = [row.values[name] for name in names]
        return (
            *used,
            row.all_cuts,
            *row.alphas.tolist(),
            *(potential_at(well, row, 0.0) for well in wells),
        )

    # A well takes a tree to find, so rows that must agree in it ask once.
    swept = rows.swept(rows.values)
    fixed = {name: value for name, value in rows.first.values.items() if name not in swept}
    labels = rows.labels(swept & deciding_names(problem, formula, fixed), domain)
    return numbered(meaning(rows[first]) for first in np.unique(labels, return_index=True)[1])[
        labels
    ]


def deciding_names(problem: Problem, formula: Formula, fixed: Values) -> set[str]:
    """Those that a formula with eigenstates may depend on, once some values are `fixed`."""
    wells = (problem.well(surface) for surface in dict.fromkeys(formula.details("eigenstate")))
    potential = Formula(reduce(add, (well.data["potential"].tree({}) for well in wells)))
    # The second pass drops the drives whose sines the first has made zero.
    for _ in range(2 * are_first_eigenstates(formula)):
        potential = Formula(without_zeros(potential.tree({**fixed, "t": 0})))
    return {*formula.names, *potential.names, *problem.definitions.form}
