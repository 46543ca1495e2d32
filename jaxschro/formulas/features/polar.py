"""Rewrites a tree for the search with several axes, so that a radius and an angle pass.

Both vary on every scale near their centre, so no box there is tame. But neither hides anything
there: a radius is a plain cone, and a sine of an angle is the same at every distance.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxschro.coordinates import AXES
from jaxschro.formulas.features.enclosures import HIGH_POWER
from jaxschro.formulas.tree import Node, Step, as_node, flatten, names_by_step, nodes_of, walk

_MOST_CENTRES = 2  # The terms of more could cancel everywhere but between them.
_MOST_TURNS = 12  # of a sine around its centre
_MOST_STRETCH = 12.0  # of one axis against another; a flatter cone is a narrow ridge


def for_several_axes(roots: Sequence[Node], rectangle: np.ndarray) -> list[Node]:
    """The result has the same ranges and features, but serves only the search."""
    steps, outputs = flatten(roots)
    nodes = nodes_of(steps)
    names = {node.digest: used for node, used in zip(nodes, names_by_step(steps), strict=True)}
    lengths = dict(zip(AXES, np.ptp(rectangle[:-1], axis=1), strict=False))

    def is_fixed(node: Node) -> bool:
        return names[node.digest].isdisjoint(AXES)

    def slope(node: Node, weight: float = 1.0) -> tuple[str, float] | None:
        """If it is linear along one axis: that axis, and its change across the domain."""
        found, factor, _ = _linear_in(node, lambda part: part.operation == "variable", is_fixed)
        return (found.detail, abs(weight * factor) * lengths[found.detail]) if found else None

    def is_round(slopes: list[tuple[str, float] | None]) -> bool:
        sizes = dict(filter(None, slopes))
        is_one_each = len(sizes) == len(slopes) > 1
        return is_one_each and max(sizes.values()) <= _MOST_STRETCH * min(sizes.values())

    def is_radius(square: Node) -> bool:
        terms = _squares_in(square, 1.0)
        return bool(terms) and is_round([slope(*term) for term in terms])

    def is_angle(node: Node) -> bool:
        return node.operation == "arctan2" and is_round(list(map(slope, node.operands)))

    def lacks_angle(node: Node) -> bool:
        return not any(step.operation == "arctan2" for step in flatten([node])[0])

    radii = {
        node.digest: found for node in nodes if (found := _as_root(node)) and is_radius(found[0])
    }
    angles = {node.digest for node in nodes if is_angle(node)}
    if len({square.digest for square, _ in radii.values()}) > _MOST_CENTRES:
        radii = {}
    rebuilt: dict[bytes, Node] = {}

    def rewritten(node: Node, operands: list[Node]) -> Node:
        if node.digest in radii:
            square, exponent = radii[node.digest]
            return Node("root", exponent, [rebuilt[square.digest]])
        if node.operation in ("sin", "cos") and 0 < len(angles) <= _MOST_CENTRES:
            angle, turns, rest = _linear_in(node.operands[0], is_angle, lacks_angle)
            if angle and abs(turns) <= _MOST_TURNS and turns == round(turns):
                phase = sum((rebuilt[term.digest] * weight for term, weight in rest), as_node(0))
                parts = [Node("sin", None, [phase]), *(rebuilt[a.digest] for a in angle.operands)]
                return Node("around", node.digest.hex(), parts)
        is_across = node.operation == "table" and len(names[node.digest] & {*AXES}) > 1
        if is_across and (node.detail.cubic or "t" not in names[node.digest]):
            return Node("coarse_table", node.detail, operands)
        return Node(node.operation, node.detail, operands)

    def visit(index: int, step: Step, operands: list[Node]) -> Node:
        return rebuilt.setdefault(nodes[index].digest, rewritten(nodes[index], operands))

    results = walk(steps, visit)
    return [results[index] for index in outputs]


def _linear_in(
    node: Node, is_wanted: Callable[[Node], bool], is_other: Callable[[Node], bool]
) -> tuple[Node | None, float, list[tuple[Node, float]]]:
    """Writes it as a number times one wanted node, plus other terms with their weights."""
    factor, rest = 1.0, []
    while not (is_other(node) or is_wanted(node)):
        if node.operation not in ("add", "subtract", "multiply"):
            return None, 0.0, []
        is_second = is_other(node.operands[0])
        other, inner = node.operands if is_second else node.operands[::-1]
        if not is_other(other) or (node.operation == "multiply" and not other.is_constant):
            return None, 0.0, []
        if node.operation == "multiply":
            factor *= other.detail
        else:
            sign = -1 if node.operation == "subtract" else 1
            rest.append((other, factor * (1 if is_second else sign)))
            factor *= sign if is_second else 1
        node = inner
    return None if is_other(node) else node, factor, rest


def _squares_in(node: Node, weight: float) -> list[tuple[Node, float]]:
    """The terms whose squares it adds up, each with a factor; or none if it is no such sum."""
    if node.operation == "whole_power" and node.detail == 2:
        return [(node.operands[0], np.sqrt(weight))]
    if node.operation == "add":
        first, second = (_squares_in(part, weight) for part in node.operands)
        return first + second if first and second else []
    if node.operation == "multiply":
        for factor, other in (node.operands, node.operands[::-1]):
            if factor.is_constant and factor.detail > 0:
                return _squares_in(other, weight * factor.detail)
    return []


def _as_root(node: Node) -> tuple[Node, float] | None:
    """Its base and its exponent. A power that is not whole was lowered to `exp(p * log(base))`."""
    if node.operation == "sqrt":
        return node.operands[0], 0.5
    if node.operation == "exp" and node.operands[0].operation == "multiply":
        exponent, other = node.operands[0].operands
        if exponent.is_constant and 0 < exponent.detail <= HIGH_POWER and other.operation == "log":
            return other.operands[0], float(exponent.detail)
    return None
