"""Rewrites a tree, with the same values, so that boxes can follow the edge of a moving bump.

On a box that the edge of `where(abs(y) < 1, exp(-1 / (1 - y**2)), 0)` crosses, `1 - y**2` takes
both signs, and the exponential has no bound. Where that branch is taken, `y` lies within ±1, and
the exponential is tiny. So each branch is told the limits that its condition implies, and each such
exponential is marked as an edge.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.coordinates import COORDINATES
from jaxschro.formulas.features.enclosures import RULES, Range, Site, can_fade
from jaxschro.formulas.operations import CONDITIONS
from jaxschro.formulas.tree import (
    Node,
    Step,
    as_node,
    flatten,
    names_of,
    nodes_of,
    walk,
    walk_trees,
)

_STRICT_MARGIN = 8 * np.finfo(float).eps  # keeps a strict limit strict when it is scaled
_SMALLEST_MARGIN = 1e-300  # does the same for a limit of zero
_DIGITS = 15  # weights that agree to this many differ by rounding

_LOGIC = {*CONDITIONS, "where", "maximum", "minimum", "add", "subtract", "multiply"}

_Direction = tuple[tuple[bytes, str], ...]


class _Sum(NamedTuple):
    """A constant plus a weighted sum of nodes, which are given by their digests."""

    weights: dict[bytes, float]
    offset: float = 0.0

    def plus(self, other: "_Sum", factor: float) -> "_Sum":
        weights = dict(self.weights)
        for term, weight in other.weights.items():
            weights[term] = weights.get(term, 0.0) + factor * weight
        nonzero = {term: weight for term, weight in weights.items() if weight}
        return _Sum(nonzero, self.offset + factor * other.offset)

    @property
    def scale(self) -> float:
        return self.weights[min(self.weights)]

    @property
    def direction(self) -> _Direction:
        """Sums that differ only in scale and offset share it."""
        scale = self.scale
        return tuple(
            (term, f"{weight / scale:.{_DIGITS}g}") for term, weight in sorted(self.weights.items())
        )


class _Limit(NamedTuple):
    """Limits the sum that has this direction, a scale of 1 and no offset."""

    direction: _Direction
    low: float
    high: float


class _Traits(NamedTuple):
    node: Node
    as_sum: _Sum
    variables: frozenset[str]
    fades: bool

    @property
    def moves(self) -> bool:
        return len(self.variables & COORDINATES) > 1


def prepared_for_boxes(roots: Sequence[Node]) -> list[Node]:
    """A tree in one variable stays as it is."""
    if len(names_of(*roots) & COORDINATES) < 2:
        return list(roots)
    rewriter = _Rewriter()
    with np.errstate(all="ignore"):
        return walk_trees(walk_trees(roots, rewriter.limit_branches), rewriter.mark_edges)


class _Rewriter:
    def __init__(self) -> None:
        self._traits: dict[bytes, _Traits] = {}

    def limit_branches(self, index: int, step: Step, operands: list[Node]) -> Node:
        if step.operation == "where" and self._of(operands[0]).moves:
            return self._switch(*operands)
        return self._node(step.operation, step.detail, operands)

    def mark_edges(self, index: int, step: Step, operands: list[Node]) -> Node:
        """Finds each `exp(constant + numerator / divisor)` whose divisor moves."""
        node = self._node(step.operation, step.detail, operands)
        if step.operation != "exp" or len((exponent := self._of(operands[0]).as_sum).weights) != 1:
            return node
        term = self._traits[min(exponent.weights)].node
        factors = term.operands if term.operation == "multiply" else [as_node(1), term]
        for factor, inverse in (factors, factors[::-1]):
            if inverse.operation == "reciprocal" and self._of(inverse).moves:
                (divisor,) = inverse.operands
                (unclipped,) = walk_trees([divisor], _unclipped)
                parts = [operands[0], factor * exponent.scale, divisor, unclipped]
                edge = Node("edge", exponent.offset, parts)
                as_sum = _Sum({edge.digest: 1.0})
                self._traits[edge.digest] = self._of(node)._replace(node=edge, as_sum=as_sum)
                return edge
        return node

    def _switch(self, condition: Node, taken: Node, otherwise: Node) -> Node:
        """A term that both branches share is taken out, so that the rest can be compared."""
        if taken.digest == otherwise.digest:
            return taken
        zero = self._node("constant", as_node(0).detail, [])
        for whole, shared in ((taken, otherwise), (otherwise, taken)):
            if whole.operation not in ("add", "subtract"):
                continue
            orders = [whole.operands]
            if whole.operation == "add":
                orders.append(whole.operands[::-1])
            for first, rest in orders:
                if first.digest == shared.digest:
                    branches = (rest, zero) if whole is taken else (zero, rest)
                    switch = self._switch(condition, *branches)
                    return self._node(whole.operation, None, [shared, switch])
        taken = self._given(taken, condition, holds=True)
        otherwise = self._given(otherwise, condition, holds=False)
        return self._node("where", None, [condition, taken, otherwise])

    def _given(self, branch: Node, condition: Node, *, holds: bool) -> Node:
        """Simplifies and limits the branch, given that the condition holds or that it fails."""
        if not self._traits[branch.digest].fades:
            return branch
        limits, originals = list(self._limits(condition, holds)), nodes_of(flatten([branch])[0])

        def visit(index: int, step: Step, operands: list[Node]) -> Node:
            original = originals[index]
            if step.operation == "where" and original.operands[0].digest == condition.digest:
                return operands[1 if holds else 2]
            node, traits = self._node(step.operation, step.detail, operands), self._of(original)
            if not (traits.moves and traits.as_sum.weights):
                return node
            form = traits.as_sum
            for direction, low, high in limits:
                if direction == form.direction:
                    ends = sorted(form.scale * end + form.offset for end in (low, high))
                    node = self._node("within", tuple(ends), [node])
            return node

        return walk_trees([branch], visit)[0]

    def _limits(self, condition: Node, holds: bool) -> Iterator[_Limit]:
        for comparison, is_true in _implied(condition, holds):
            lower, upper = comparison.operands if is_true else comparison.operands[::-1]
            excess = self._of(lower).as_sum.plus(self._of(upper).as_sum, -1)
            yield from self._negative(excess, is_strict=(comparison.operation == "less") == is_true)

    def _negative(self, form: _Sum, *, is_strict: bool) -> Iterator[_Limit]:
        """Yields the limits that follow if this sum is below zero."""
        if not form.weights or not np.isfinite([form.offset, *form.weights.values()]).all():
            return
        end = -form.offset / form.scale
        margin = _STRICT_MARGIN * abs(end) + _SMALLEST_MARGIN if is_strict else 0.0
        if form.scale < 0:
            yield _Limit(form.direction, end + margin, np.inf)
            return
        yield _Limit(form.direction, -np.inf, end - margin)
        term = self._traits[min(form.weights)].node
        is_even = term.operation == "whole_power" and term.detail % 2 == 0
        if len(form.weights) == 1 and end > 0 and (is_even or term.operation == "abs"):
            minus_reach = _Sum({}, -(end ** (1 / term.detail) if is_even else end))
            for sign in (1, -1):
                excess = minus_reach.plus(self._of(term.operands[0]).as_sum, sign)
                yield from self._negative(excess, is_strict=is_strict)

    def _of(self, node: Node) -> _Traits:
        return self._traits[node.digest]

    def _node(self, operation: str, detail: object, operands: list[Node]) -> Node:
        node = Node(operation, detail, operands)
        if node.digest not in self._traits:
            parts = [self._of(operand) for operand in operands]
            variables = frozenset([str(detail)] if operation == "variable" else [])
            variables = variables.union(*(part.variables for part in parts))
            fades = can_fade(operation, detail) or any(part.fades for part in parts)
            as_sum = _as_sum(node, [part.as_sum for part in parts])
            self._traits[node.digest] = _Traits(node, as_sum, variables, fades)
        return node


def _as_sum(node: Node, parts: list[_Sum]) -> _Sum:
    if node.is_constant:
        return _Sum({}, float(node.detail))
    if node.operation == "plateau":
        return parts[0]
    if node.operation in ("add", "subtract"):
        return parts[0].plus(parts[1], 1 if node.operation == "add" else -1)
    if node.operation == "multiply":
        for factor, other in (parts, parts[::-1]):
            if not factor.weights and np.isfinite(factor.offset):
                return _Sum({}).plus(other, factor.offset)
    return _Sum({node.digest: 1.0})


def _implied(condition: Node, holds: bool) -> Iterator[tuple[Node, bool]]:
    """Yields each comparison whose outcome is forced, as the opposite contradicts the condition."""
    steps, _ = flatten([condition])
    for place, node in enumerate(nodes_of(steps)):
        if node.operation not in ("less", "less_equal"):
            continue
        for is_true in (True, False):
            outcome = _outcome(steps, place, np.float64(not is_true))
            if outcome and (outcome.high == 0 if holds else outcome.low > 0):
                yield node, is_true


def _outcome(steps: Sequence[Step], place: int, value: float) -> Range | None:
    """Encloses a condition, given the value of one of its steps. None stands for any number."""

    def visit(index: int, step: Step, operands: list[Range | None]) -> Range | None:
        if index == place:
            return Range(value, value)
        if step.operation == "constant":
            return Range(step.detail, step.detail) if np.isfinite(step.detail) else None
        if step.operation == "nan_if":
            return operands[0]
        if step.operation in _LOGIC and all(operands):
            return RULES[step.operation](Site(step.detail, judged=False), *operands)
        return Range(np.float64(0), np.float64(1)) if step.operation in CONDITIONS else None

    return walk(steps, visit)[len(steps) - 1]


def _unclipped(index: int, step: Step, operands: list[Node]) -> Node:
    """Removes the clips, which would hide how fast their operands vary."""
    varying = [operand for operand in operands if not operand.is_constant]
    if step.operation in ("within", "maximum", "minimum") and len(varying) == 1:
        return varying[0]
    return Node(step.operation, step.detail, operands)
