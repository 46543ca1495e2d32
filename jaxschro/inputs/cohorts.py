"""Which rows of a sweep are alike enough to be one `RowData`, with the rows as an array axis.

The rows of a cohort differ only in their values, and the search has found the same in each of them.
So they share their mesh, their steps and every probe, and each gets the numbers that it would get
alone.
"""

from collections.abc import Hashable, Iterator

import numpy as np

from jaxschro.backend.arrays import add_up
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.formula import NEEDS_ONE_ROW, Formula
from jaxschro.formulas.tree import nodes_of
from jaxschro.inputs.absorber import rung_of
from jaxschro.inputs.meanings import meanings_of
from jaxschro.inputs.row_data import RowData
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups, in_tiles, numbered
from jaxschro.results.status import Ending
from jaxschro.shapes import Values
from jaxschro.space.grid import points_for

_SAMPLES_AT_ONCE = 400_000  # so that they stay in the cache
# Of the data, in all rows together. Probing takes about 1 kB for each, and a table may have many.
_PIECES_AT_ONCE = 100_000


def most_in_a_cohort(row: Configuration) -> int:
    return max(1, _SAMPLES_AT_ONCE // (row.cells * points_for(row.degree)))


def cohorts(problem: Problem, rows: Rows) -> Iterator[RowData]:
    """Every row is in one of them. A row whose data are faulty stands alone."""
    for alike in groups(rows.labels((), _settings), _single_values(problem, rows)):
        for some in in_tiles(alike, most_in_a_cohort(rows[alike[0]])):
            yield from _searched(RowData(problem, rows.take(some)))


def _settings(row: Configuration) -> Hashable:
    settings = vars(row) | {"values": None, "energy_shift": row.energy_shift == "auto"}
    return tuple(settings.values())


def _single_values(problem: Problem, rows: Rows) -> np.ndarray:
    """Labels for what each row makes of the operations that take no array of values."""
    nodes = [
        node
        for formula in problem.data.values()
        for node in nodes_of(formula.steps)
        if node.operation in NEEDS_ONE_ROW
    ]
    if not nodes or len(rows) < 2:
        return np.zeros(len(rows))
    return meanings_of(Formula(add_up(nodes)), problem, rows)  # type: ignore[arg-type]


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
        return [RowData(data.problem, data.rows.take([place])) for place in range(len(data.rows))]


def _by_surveys(
    data: RowData, formulas: list[Formula], values: Values, *, with_layers: bool = False
) -> Iterator[RowData]:
    if not data.shape:
        yield data
        return
    row, columns = data.configuration, {name: data.each(value) for name, value in values.items()}
    domain = row.cuts[0], row.cuts[-1]
    found = [survey_each(formula, columns, domain, row.final_time) for formula in formulas]
    labels = list(map(numbered, found))
    if with_layers:
        labels += [rung_of(layer, data.alpha) for layer in data.layers if layer.width]
    for alike in groups(*labels):
        surveys = {formula: each[alike[0]] for formula, each in zip(formulas, found, strict=True)}
        pieces = sum(survey.x.cuts.size + survey.t.cuts.size for survey in surveys.values())
        for some in in_tiles(alike, _PIECES_AT_ONCE // pieces):
            yield data.part(some, surveys)
