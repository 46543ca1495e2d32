"""Which rows of a sweep make the same function of a formula."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import reduce
from operator import add

from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import without_zeros
from jaxschro.inputs.row_data import RowData
from jaxschro.inputs.states import are_first_eigenstates


def meanings_of(formula: Formula, data: Mapping[int, RowData]) -> dict[int, Hashable]:
    """An eigenstate's meaning takes a tree to find, so rows that must agree in it ask once."""
    if not (data and formula.details("eigenstate") and are_first_eigenstates(formula)):
        return {i: own.meaning_of(formula) for i, own in data.items()}
    values = [own.configuration.values for own in data.values()]
    swept, problem = swept_names(values, values[0]), next(iter(data.values())).problem
    fixed = {name: value for name, value in values[0].items() if name not in swept} | {"t": 0}
    # The second pass drops the drives whose sines the first has made zero.
    wells = (problem.well(surface) for surface in dict.fromkeys(formula.details("eigenstate")))
    at_start = Formula(reduce(add, (well.data["potential"].tree({}) for well in wells)))
    for _ in range(2):
        at_start = Formula(without_zeros(at_start.tree(fixed)))
    deciding = sorted(swept & {*formula.names, *at_start.names, *problem.definitions.form})
    known, meanings = dict[tuple, Hashable](), {}
    for i, own in data.items():
        key = own.configuration.cuts, *(own.configuration.values[name] for name in deciding)
        if key not in known:
            known[key] = own.meaning_of(formula)
        meanings[i] = known[key]
    return meanings


def swept_names(values: Sequence[Mapping[str, float]], names: Iterable[str]) -> set[str]:
    return {name for name in names if len({own[name] for own in values}) > 1}
