"""Which rows of a sweep make the same function of a formula."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import reduce
from operator import add

from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import without_zeros
from jaxschro.inputs.row_data import RowData
from jaxschro.inputs.states import are_first_eigenstates
from jaxschro.problem.problem import Problem
from jaxschro.shapes import Values


def meanings_of(formula: Formula, data: Mapping[int, RowData]) -> dict[int, Hashable]:
    """An eigenstate's meaning takes a tree to find, so rows that must agree in it ask once."""
    if not (data and formula.details("eigenstate") and are_first_eigenstates(formula)):
        return {i: own.meaning_of(formula) for i, own in data.items()}
    values = [own.configuration.values for own in data.values()]
    swept, problem = swept_names(values, values[0]), next(iter(data.values())).problem
    fixed = {name: value for name, value in values[0].items() if name not in swept}
    deciding = sorted(swept & deciding_names(problem, formula, fixed))
    known, meanings = dict[tuple, Hashable](), {}
    for i, own in data.items():
        key = own.configuration.cuts, *(own.configuration.values[name] for name in deciding)
        if key not in known:
            known[key] = own.meaning_of(formula)
        meanings[i] = known[key]
    return meanings


def deciding_names(problem: Problem, formula: Formula, fixed: Values) -> set[str]:
    """Those that a formula with eigenstates may depend on, once some values are `fixed`."""
    wells = (problem.well(surface) for surface in dict.fromkeys(formula.details("eigenstate")))
    potential = Formula(reduce(add, (well.data["potential"].tree({}) for well in wells)))
    # The second pass drops the drives whose sines the first has made zero.
    for _ in range(2 * are_first_eigenstates(formula)):
        potential = Formula(without_zeros(potential.tree({**fixed, "t": 0})))
    return {*formula.names, *potential.names, *problem.definitions.form}


def swept_names(values: Sequence[Mapping[str, float]], names: Iterable[str]) -> set[str]:
    return {name for name in names if len({own[name] for own in values}) > 1}
