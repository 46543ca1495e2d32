"""The potential of many rows as a short sum of terms, each a coefficient times a shape."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.formula import NEEDS_ONE_ROW, Formula
from jaxschro.formulas.separation import Inseparable, separate
from jaxschro.formulas.tree import Node
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem


class PotentialTerm(NamedTuple):
    """A part of `g`."""

    coefficient: Formula  # of `t` and the rows' values; it may be complex
    shape: Formula  # of `x`; it is real. Among a family's exact terms it may move with `t`.
    # The entries of the matrix that hold it, as {column: row}. It takes a wave on each surface that
    # is a key to one other surface, or else each to itself.
    targets: Mapping[int, int]

    @property
    def is_coupling(self) -> bool:
        return any(source != target for source, target in self.targets.items())

    @property
    def moves(self) -> bool:
        return "t" in self.shape.names

    @property
    def is_driven(self) -> bool:
        return self.moves or "t" in self.coefficient.names

    @property
    def may_gain(self) -> bool:
        """Only a real multiple of a symmetric pattern is sure to be Hermitian."""
        is_symmetric = all(self.is_in(*pair) for pair in self.targets.items())
        return self.coefficient.is_complex or not is_symmetric

    def is_in(self, row: int, column: int) -> bool:
        return self.targets.get(column) == row


def terms_of(problem: Problem, row: Configuration, swept: set[str]) -> list[PotentialTerm]:
    """The terms of `g`, with the row's values but for the `swept`. It may raise `Inseparable`."""
    scale, terms = float(problem.coefficients(row.values)[1]), list[PotentialTerm]()
    for (target, source), entry in problem.entries.items():
        fixed = {name: row.values[name] for name in entry.names - swept - {"x", "t"}}
        filled = Formula(tree := entry.tree(fixed))
        # A coefficient must take a column of rows, and a search must see every shape.
        if filled.array_names:
            raise Inseparable(filled.array_names)
        if any(map(filled.details, NEEDS_ONE_ROW)) and swept & entry.names:
            raise Inseparable(frozenset(swept & entry.names))
        try:
            found = separate(tree, row.domain)
        except Inseparable as mixed:
            if not (problem.is_coupled and mixed.names == {"t"}):
                raise
            # No other solver could take it. A steep wall would spoil the sum for what moves.
            parts = _without_and_with_time(tree)
            found = [term for part in parts for term in separate(part, row.domain, may_move=True)]
        for a, v in found:
            if target == source or not (v.is_constant and v.detail == 0):
                _add(terms, PotentialTerm(Formula(a * scale), Formula(v), {source: target}))
    return terms


def coefficients_of(
    terms: Sequence[PotentialTerm], values: Mapping[str, np.ndarray], times: np.ndarray
) -> np.ndarray:
    """Their complex values, as `(terms, *times, rows)`. The `times` have an axis of rows."""
    return np.stack([term.coefficient.sample(values, 0.0, times) for term in terms]) + 0j


def _without_and_with_time(tree: Node) -> list[Node]:
    """A sum's parts that lack `t`, if there are any, and then the others."""
    parts, pending = dict[bool, Node](), [(tree, 1)]
    while pending:
        node, sign = pending.pop()
        if node.operation in ("add", "subtract"):
            left, right = node.operands
            pending += [(left, sign), (right, sign if node.operation == "add" else -sign)]
        else:
            has_time, part = "t" in Formula(node).names, node if sign > 0 else -node
            parts[has_time] = parts[has_time] + part if has_time in parts else part
    return [parts[key] for key in sorted(parts)]


def _add(terms: list[PotentialTerm], new: PotentialTerm) -> None:
    """Entries that hold the same term share its matrix."""
    for place, term in enumerate(terms):
        is_alike = term[:2] == new[:2] and term.is_coupling == new.is_coupling
        if is_alike and term.targets.keys().isdisjoint(new.targets):
            terms[place] = term._replace(targets={**term.targets, **new.targets})
            return
    terms.append(new)
