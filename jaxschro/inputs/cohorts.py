"""Which rows of a sweep are alike enough to be one `RowData`, with the rows as an array axis.

The rows of a cohort differ only in their values, and the search has found the same in each of them.
So they share their mesh, their steps and every probe, and each gets the numbers that it would get
alone.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from jaxschro.backend.arrays import add_up
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import nodes_of
from jaxschro.inputs.absorber import rung_of
from jaxschro.inputs.meanings import meanings_of
from jaxschro.inputs.row_data import RowData
from jaxschro.inputs.starts import NEEDS_ONE_ROW
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.results.status import Ending
from jaxschro.shapes import Values
from jaxschro.space.grid import points_for

_SAMPLES_AT_ONCE = 400_000  # so that they stay in the cache
# Of the data, in all rows together. Probing takes about 1 kB for each, and a table may have many.
_PIECES_AT_ONCE = 100_000


def most_in_a_cohort(row: Configuration) -> int:
    return max(1, _SAMPLES_AT_ONCE // (row.cells * points_for(row.degree)))


def cohorts(problem: Problem, rows: Sequence[Configuration]) -> Iterator[RowData]:
    """Every row is in one of them. A row whose data are faulty stands alone."""
    for alike in _groups(zip(map(_settings, rows), _single_values(problem, rows), strict=True)):
        for some in _at_most(most_in_a_cohort(rows[alike[0]]), alike):
            yield from _searched(RowData.of(problem, [rows[i] for i in some]))


def _settings(row: Configuration) -> Hashable:
    settings = vars(row) | {"values": None, "energy_shift": row.energy_shift == "auto"}
    return tuple(settings.values())


def _single_values(problem: Problem, rows: Sequence[Configuration]) -> Iterable[Hashable]:
    """What each row makes of the operations that take no array of values."""
    nodes = [
        node
        for formula in problem.data.values()
        for node in nodes_of(formula.steps)
        if node.operation in NEEDS_ONE_ROW
    ]
    if not nodes or len(rows) < 2:
        return [None] * len(rows)
    data = {i: RowData(problem, row) for i, row in enumerate(rows)}
    return meanings_of(Formula(add_up(nodes)), data).values()  # type: ignore[arg-type]


def _searched(data: RowData) -> list[RowData]:
    """The absorbers follow from the initial value, so that is searched first."""
    if not data.shape:
        return [data]
    try:
        return [
            part
            for some in _by_surveys(data, list(data.start.values()), data.given)
            for part in _by_surveys(
                some, list(some.equation_data.values()), some.searched_values, with_layers=True
            )
        ]
    except Ending:
        return [RowData(data.problem, row) for row in data.rows]


def _by_surveys(
    data: RowData, formulas: list[Formula], values: Values, *, with_layers: bool = False
) -> Iterator[RowData]:
    if not data.shape:
        yield data
        return
    row, columns = data.configuration, {name: data.each(value) for name, value in values.items()}
    domain = row.cuts[0], row.cuts[-1]
    found = [survey_each(formula, columns, domain, row.final_time) for formula in formulas]
    keys: list[Iterable[Hashable]] = [map(id, surveys) for surveys in found]
    if with_layers:
        keys += [rung_of(layer, data.alpha).tolist() for layer in data.layers if layer.width]
    for alike in _groups(zip(*keys, strict=True)):
        surveys = {formula: own[alike[0]] for formula, own in zip(formulas, found, strict=True)}
        pieces = sum(own.x.cuts.size + own.t.cuts.size for own in surveys.values())
        for some in _at_most(_PIECES_AT_ONCE // pieces, alike):
            yield data.part(some, surveys)


def _at_most(size: int, places: np.ndarray) -> list[np.ndarray]:
    """In parts of about equal size, each of which has at least one."""
    return np.array_split(places, -(-places.size // max(1, size)))


def _groups(keys: Iterable[Hashable]) -> list[np.ndarray]:
    """The places of each distinct key."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return [np.array(own) for own in places.values()]
