"""The surveys of a formula for many rows of values, each as if its row were searched alone.

Rows share a pass of the search if their trees differ only in constants. Whatever is `unseen` is
found and named by the search of a single row.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from jaxschro.coordinates import COORDINATES, Domain
from jaxschro.formulas.features.lowering import Unsearchable, real_trees
from jaxschro.formulas.features.search import Found, OverBudget, Search
from jaxschro.formulas.features.survey import (
    Survey,
    between_slivers,
    concluded,
    rectangle_of,
    survey,
)
from jaxschro.formulas.features.table_ends import overreaches
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.operations import compute
from jaxschro.formulas.rounding import ARITHMETIC
from jaxschro.formulas.tree import (
    Node,
    Step,
    apply,
    as_node,
    flatten,
    names_by_step,
    nodes_of,
    variable,
    walk_trees,
)

_MOST_ROWS = 256  # in one pass; more would leave each too small a share of its pieces
_PARTS = 4  # of rows that need too many pieces together; halves would fail more often
# These operands decide how a tree is searched, or take no array, so they must be numbers.
_SINGLE_OPERANDS = {
    **dict.fromkeys(("hermite", "laguerre", "eigenstate"), slice(1)),
    **dict.fromkeys(("table", "lookup", "opaque"), slice(None)),
}

_Columns = dict[str, np.ndarray]


class _Unlike(Exception):
    """Only the rows with equal labels may share a pass. Without labels, none may."""

    def __init__(self, labels: Iterable[Hashable] | None = None) -> None:
        self.labels = labels


def survey_each(
    formula: Formula,
    values: Mapping[str, np.ndarray],
    domain: Domain,
    end: float,
    *,
    every_period: bool = False,
) -> list[Survey]:
    """Each of `values` has an entry for each row. Rows with equal surveys get the same object."""
    names = sorted(formula.names - COORDINATES)
    alone = partial(survey, formula, domain=domain, end=end, every_period=every_period)
    if not names:
        return [alone({})] * len(next(iter(values.values())))
    arrays = [name for name in names if name in formula.array_names or values[name].dtype == object]
    if arrays:
        search = partial(survey_each, domain=domain, end=end, every_period=every_period)
        return _with_arrays_filled_in(formula, values, arrays, search)
    # Sorting makes neighbours of the rows that need the same cuts.
    table = np.stack([values[name] for name in names], axis=1).astype(float)
    table, which = np.unique(table, axis=0, return_inverse=True)
    rectangle = rectangle_of(domain, end if "t" in formula.names else 1.0)
    distinct: dict[Hashable, Survey] = {}
    surveys: dict[int, Survey] = {}

    def keep(rows: np.ndarray, found: Survey) -> None:
        cuts = tuple(places.tobytes() for part in (*found.axes, found.t) for places in part)
        key = cuts, found.unseen, found.degree, found.notices
        surveys.update(dict.fromkeys(rows.tolist(), distinct.setdefault(key, found)))

    waiting = np.array_split(np.arange(len(table)), math.ceil(len(table) / _MOST_ROWS))
    while waiting:
        if (rows := waiting.pop()).size == 1:
            keep(rows, alone(dict(zip(names, table[rows[0]], strict=True))))
            continue
        try:
            columns = dict(zip(names, table[rows].T, strict=True))
            together = _search_of(formula, columns, rectangle, every_period)
            for alike, found in _in_one_pass(together, formula, columns):
                if found.unseen:
                    waiting.extend(rows[alike, None])
                else:
                    keep(rows[alike], found)
        except OverBudget:
            waiting += np.array_split(rows, min(_PARTS, rows.size))
        except _Unlike as unlike:
            waiting += [rows[alike] for alike in _groups(unlike.labels or rows)]
        except Unsearchable:
            waiting.extend(rows[:, None])
    return [surveys[row] for row in which.ravel().tolist()]


def _with_arrays_filled_in(
    formula: Formula,
    values: Mapping[str, np.ndarray],
    names: list[str],
    search: Callable[[Formula, _Columns], list[Survey]],
) -> list[Survey]:
    """Rows that agree in these names have the same tables, and are searched together."""
    surveys: dict[int, Survey] = {}
    for rows in _groups(zip(*(values[name] for name in names), strict=True)):
        filled = Formula(formula.tree({name: values[name][rows[0]] for name in names}))
        columns = {name: column[rows] for name, column in values.items()}
        surveys.update(zip(rows, search(filled, columns), strict=True))
    return [surveys[row] for row in range(len(surveys))]


def _groups(labels: Iterable[Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for index, label in enumerate(labels):
        groups[label].append(index)
    return list(groups.values())


def _in_one_pass(
    search: Search, formula: Formula, values: _Columns
) -> Iterator[tuple[list[int], Survey]]:
    """Yields each group of rows in which the search finds the same places, with its survey."""
    every = list(range(len(next(iter(values.values())))))
    runs: list[Any] = []
    for variables in search.passes:
        if len(variables) == 1:
            runs.append(search.run(variables, search.rectangle[..., None]))
            continue
        by_row: list[dict[int, Found]] = [{} for _ in search.names]
        for rows, found in _alike(search, runs, every):
            part = search.of_rows(rows)
            boxes = between_slivers(part, found, variables)
            for so_far, new in zip(by_row, part.run(variables, boxes), strict=True):
                so_far.update(zip(rows, new, strict=True))
        runs.append(by_row)
    for rows, found in _alike(search, runs, every):
        stacked = {name: column[rows, None, None] for name, column in values.items()}
        yield rows, concluded(search.of_rows(rows), found, formula, stacked)


def _alike(
    search: Search, runs: Sequence[Any], every: list[int]
) -> Iterator[tuple[list[int], list[list[Found]]]]:
    """Joins the rows with the same places. A run has its findings in each variable, by row."""
    lists = [found for run in runs for found in run]
    labels = (
        tuple((found[row].cuts.tobytes(), found[row].slivers[:2].tobytes()) for found in lists)
        for row in every
    )

    def joined(found: Sequence[Found], rows: list[int]) -> Found:
        cuts, slivers = found[rows[0]]
        return Found(cuts, np.vstack([slivers[:2], [found[row].slivers[2] for row in rows]]))

    for rows in _groups(labels):
        yield rows, [[joined(run[axis], rows) for run in runs] for axis in range(len(search.names))]


def _search_of(
    formula: Formula, values: _Columns, rectangle: np.ndarray, every_period: bool
) -> Search:
    """A search with the steps that each row has alone, but with columns for some constants."""
    _require_alike([values[name] for name in _deciding_names(formula)])
    fixed = {name: column[0] for name, column in values.items() if (column == column[0]).all()}
    root = formula.tree(fixed)
    # Lowering needs the first folding, and makes new operations on names alone for the second.
    (folded,), columns = _folded([root], values)
    parts, columns = _folded(real_trees(folded), columns)
    search = Search(parts, rectangle, values | columns, every_period=every_period)
    first = {name: column[0] for name, column in (values | columns).items()}
    alone = Search(real_trees(formula.tree(first)), rectangle)
    filled = tuple(
        step._replace(operation="constant", detail=first[step.detail])
        if step.operation == "variable" and step.detail in first
        else step
        for step in search.steps
    )
    # Whether a table is really used past its ends may depend on the row.
    tables = (node for node in nodes_of(flatten([root])[0]) if node.operation == "table")
    if filled != alone.steps or any(any(overreaches(table, rectangle)) for table in tables):
        raise _Unlike
    return search


def _require_alike(traits: Sequence[np.ndarray]) -> None:
    if any((trait != trait[0]).any() for trait in traits):
        raise _Unlike([row.tobytes() for row in np.stack(traits, axis=1)])


def _deciding_names(formula: Formula) -> set[str]:
    """The names in which rows must agree to share a pass."""
    names, deciding = names_by_step(formula.steps), set[str]()
    for index, step in enumerate(formula.steps):
        parts = [names[place] for place in step.operands]
        if step.operation in _SINGLE_OPERANDS:
            deciding.update(*parts[_SINGLE_OPERANDS[step.operation]])
        elif step.operation == "power" and names[index] & COORDINATES:
            deciding.update(*(part for part in parts if not part & COORDINATES))
    return deciding - COORDINATES


def _folded(roots: Sequence[Node], values: _Columns) -> tuple[list[Node], _Columns]:
    """Carries out the operations on names alone, as those on numbers are. Results get new names."""
    columns: _Columns = {}

    def named(column: Node | np.ndarray) -> Node:
        if isinstance(column, Node):
            return column
        if np.iscomplexobj(column):
            return named(column.real) + 1j * named(column.imag)
        if not (is_finite := np.isfinite(column)).all():
            raise _Unlike(is_finite.tolist() if is_finite.any() else None)
        if (column == column[0]).all():
            return as_node(column[0])
        name = hashlib.sha256(column.tobytes()).hexdigest()
        columns[name] = column
        return variable(name)

    def visit(index: int, step: Step, operands: list[Node | np.ndarray]) -> Node | np.ndarray:
        if not operands:
            is_column = step.operation == "variable" and step.detail not in COORDINATES
            return values[step.detail] if is_column else Node(step.operation, step.detail)
        nodes = [operand for operand in operands if isinstance(operand, Node)]
        if len(nodes) == len(operands) or not all(node.is_constant for node in nodes):
            return apply(step.operation, *map(named, operands), detail=step.detail)
        given = [part.detail if isinstance(part, Node) else part for part in operands]
        if step.operation in ARITHMETIC and not any(map(np.iscomplexobj, given)):
            return np.asarray(compute(np, step.operation, step.detail, *given))
        # NumPy rounds other operations on arrays otherwise than on single numbers.
        rows = np.broadcast(*given)
        return np.array([compute(np, step.operation, step.detail, *row) for row in rows])

    with np.errstate(all="ignore"):
        results = walk_trees(roots, visit)
    folded = [named(result) for result in results]
    # A tree is simplified where a constant is 0 or 1, or equals another.
    special = [0, 1, *(step.detail for step in flatten(folded)[0] if step.operation == "constant")]
    special = [*np.real(special), *np.imag(special)]
    _require_alike(
        [np.where(np.isin(column, special), column, np.inf) for column in columns.values()]
        + [one == other for one, other in combinations(columns.values(), 2)]
    )
    return folded, columns
