"""One search of a formula in `x` or in `t`, for many rows of values at once.

Rows share a search only where it ends well. Otherwise they are parted into ever smaller groups, so
whatever is `unseen` is found and named by the search of a single row.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from jaxschro.formulas.features.lowering import Unsearchable, real_trees
from jaxschro.formulas.features.search import Search
from jaxschro.formulas.features.survey import Survey, merged, survey, survey_by
from jaxschro.formulas.features.table_ends import overreaches
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import Node, as_node, flatten, nodes_of, variable

_MOST_ROWS = 256  # in one search; more would leave each too small a share of its pieces
_PARTS = 4  # of a group that cannot share a search; halves would fail more often
_COORDINATES = frozenset({"x", "t"})
# These operands decide how a tree is searched, or take no array, so they must be numbers.
_SINGLE_OPERANDS = {
    "power": slice(1, 2),
    **dict.fromkeys(("hermite", "laguerre", "eigenstate"), slice(1)),
    **dict.fromkeys(("table", "lookup", "opaque"), slice(None)),
}

_Columns = dict[str, np.ndarray]


def survey_each(
    formula: Formula, values: Mapping[str, np.ndarray], domain: tuple[float, float], end: float
) -> list[Survey]:
    """Each of `values` has an entry for each row. Rows with equal surveys get the same object."""
    names = sorted(formula.names - _COORDINATES)
    if not names:
        return [survey(formula, {}, domain, end)] * len(next(iter(values.values())))
    table = np.stack([values[name] for name in names], axis=1).astype(float)
    rows, which = np.unique(table, axis=0, return_inverse=True)
    distinct: dict[Hashable, Survey] = {}
    surveys = []
    for row in rows.tolist():
        found = survey(formula, dict(zip(names, row, strict=True)), domain, end)
        key = *(places.tobytes() for places in (*found.x, *found.t)), *found[2:]
        surveys.append(distinct.setdefault(key, found))
    return [surveys[index] for index in which.ravel()]


def survey_rows(
    formula: Formula, values: Mapping[str, np.ndarray], domain: tuple[float, float], end: float
) -> Survey:
    """Each of `values` has an entry for each row. Every row is tame between the cuts."""
    names = sorted(formula.names - _COORDINATES)
    if not names:
        return survey(formula, {}, domain, end)
    # Sorting makes neighbours of the rows that need the same cuts.
    rows = np.unique(np.stack([values[name] for name in names], axis=1).astype(float), axis=0)
    is_single = np.isin(names, list(_single_names(formula)))
    groups = defaultdict(list)
    for index, key in enumerate(rows[:, is_single].tolist()):
        groups[tuple(key)].append(index)

    def surveys(group: np.ndarray) -> Iterator[Survey]:
        columns = dict(zip(names, group.T, strict=True))
        if len(group) == 1:
            yield survey(formula, {name: columns[name].item() for name in names}, domain, end)
        elif len(group) > _MOST_ROWS:
            for part in np.array_split(group, -(-len(group) // _MOST_ROWS)):
                yield from surveys(part)
        elif (found := _shared_survey(formula, columns, domain, end)) and not found.unseen:
            yield found
        else:
            for part in np.array_split(group, min(_PARTS, len(group))):
                yield from surveys(part)

    return merged([found for group in groups.values() for found in surveys(rows[group])])


def _single_names(formula: Formula) -> frozenset[str]:
    """The names in which rows must agree to share a search."""
    if formula.names >= _COORDINATES:
        return formula.names
    names: list[frozenset[str]] = []
    single: frozenset[str] = frozenset()
    for step in formula.steps:
        parts = [names[place] for place in step.operands]
        names.append(frozenset([step.detail] if step.operation == "variable" else []).union(*parts))
        if step.operation != "power" or names[-1] & _COORDINATES:
            single = single.union(*parts[_SINGLE_OPERANDS.get(step.operation, slice(0))])
    return single


def _shared_survey(
    formula: Formula, values: _Columns, domain: tuple[float, float], end: float
) -> Survey | None:
    """None if these rows cannot share a search."""
    rectangle = np.array([domain, (0.0, end if "t" in formula.names else 1.0)])
    fixed = {name: column[0] for name, column in values.items() if (column == column[0]).all()}
    if not fixed.keys() >= _single_names(formula) - _COORDINATES:
        return None
    root = formula.tree(fixed)
    try:
        # Lowering needs the first pass, and makes new operations on names alone for the second.
        (folded,), columns = _folded([root], values)
        parts, columns = _folded(real_trees(folded), columns)
    except Unsearchable:
        return None
    # Whether a table is really used past its ends may depend on the row.
    tables = (node for node in nodes_of(flatten([root])[0]) if node.operation == "table")
    if any(any(overreaches(table, rectangle)) for table in tables):
        return None
    search = Search(parts, rectangle, values | columns)
    stacked = {name: column[:, None, None] for name, column in values.items()}
    return survey_by(search, Formula(root), stacked)


def _folded(roots: Sequence[Node], values: _Columns) -> tuple[list[Node], _Columns]:
    """Carries out the operations on names alone, as those on numbers are. Results get new names."""
    columns: _Columns = {}

    def named(column: np.ndarray, name: str) -> Node:
        if not np.isfinite(column).all():
            raise Unsearchable("a number that is not finite")
        if (column == column.flat[0]).all():
            return as_node(column.flat[0])
        columns[name] = column
        return variable(name)

    def evaluated(node: Node) -> Node:
        if node.is_constant:
            return node
        column, name = np.asarray(Formula(node).evaluate(np, values)), node.digest.hex()
        real = named(column.real, f"real {name}")
        return real + 1j * named(column.imag, f"imag {name}") if node.is_complex else real

    steps, outputs = flatten(roots)
    nodes: list[Node] = []
    varies: list[bool] = []
    for step in steps:
        is_coordinate = step.operation == "variable" and step.detail in _COORDINATES
        varies.append(is_coordinate or any(varies[place] for place in step.operands))
        operands = [
            evaluated(nodes[place]) if varies[-1] and not varies[place] else nodes[place]
            for place in step.operands
        ]
        nodes.append(Node(step.operation, step.detail, operands))
    return [nodes[i] if varies[i] else evaluated(nodes[i]) for i in outputs], columns
