"""What the search needs with several axes, where a jump or a kink may lie along a curve.

Boxes cannot cut a curve out, and need not: a grid sees an edge if it has room on both of its sides.
Nor does the tip of a cone, such as that of `sqrt(x**2 + y**2)`, hide anything.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxschro.formulas.coordinates import AXES, even_fractions
from jaxschro.formulas.features.enclosures import HIGH_POWER, Range
from jaxschro.formulas.operations import COMPARISONS, STAIRS
from jaxschro.formulas.tree import Node, Step, apply, flatten, walk

_PROBES, _FEWEST_HITS = 48, 4  # around a box; so many of them must lie on each side of an edge
_REACH = 3  # times the box, over which they are spread
SWITCHES = {*COMPARISONS, *STAIRS, "abs", "maximum", "minimum", "signbit", "coarse_table"}

Watcher = Callable[[int, list[Range], Range], None]  # gets a step's index, operands and result


def for_several_axes(roots: Sequence[Node]) -> list[Node]:
    """The same trees, with operations whose enclosures suit several axes."""
    steps, outputs = flatten(roots)
    names: list[frozenset[str]] = []

    def visit(index: int, step: Step, operands: list[Node]) -> Node:
        named = [step.detail] if step.operation == "variable" else []
        names.append(frozenset(named).union(*(names[place] for place in step.operands)))
        node = Node(step.operation, step.detail, operands)
        if names[index].isdisjoint(AXES):
            return node
        if step.operation == "table" and (step.detail.cubic or "t" not in names[index]):
            return Node("coarse_table", step.detail, operands)
        if step.operation == "arctan2":  # The condition keeps the boxes off its cut.
            angle = Node("polar_angle", None, operands)
            below = Node("within", (-np.pi, 0.0), [angle])
            return Node("where", None, [apply("less", operands[0], 0), below, angle])
        return _as_root(node) or node

    results = walk(steps, visit)
    return [results[index] for index in outputs]


def _as_root(node: Node) -> Node | None:
    """A power that is not whole has been lowered to `exp(exponent * log(base))`."""
    if node.operation == "sqrt":
        return Node("root", 0.5, node.operands)
    if node.operation == "exp" and node.operands[0].operation == "multiply":
        exponent, other = node.operands[0].operands
        if exponent.is_constant and 0 < exponent.detail <= HIGH_POWER and other.operation == "log":
            return Node("root", float(exponent.detail), other.operands)
    return None


def have_room(
    steps: Sequence[Step],
    switches: Sequence[int],
    enclose: Callable[[np.ndarray, Watcher], Any],
    boxes: np.ndarray,
    axes: Sequence[int],
) -> np.ndarray:
    """For each box, whether probes around it fall on all sides of the edges that may cross it.

    `switches` are the steps that make edges. `enclose` takes the boxes, or as many sets of them.
    """
    count = boxes.shape[2]

    def sides(of_boxes: np.ndarray) -> np.ndarray:
        found: dict[Hashable, np.ndarray] = {}

        def watch(index: int, operands: list[Range], result: Range) -> None:
            if index in switches:
                ends = _sides(steps[index], operands, result)
                ends = [np.broadcast_to(end, of_boxes.shape[2]) for end in ends]
                found[_edge_of(steps, index)] = np.nan_to_num(1.0 * np.array(ends))

        enclose(of_boxes, watch)
        return np.array(list(found.values())).reshape(len(found), 2, -1, count).swapaxes(0, 1)

    lowest, highest = sides(boxes)[:, :, 0]
    points = np.repeat(boxes.mean(axis=1)[:, None], _PROBES, axis=1)
    offsets = _REACH * (even_fractions(_PROBES, len(axes)) - 0.5)
    points[axes] += offsets[..., None] * (boxes[axes, 1] - boxes[axes, 0])[:, None]
    at_points = sides(np.repeat(points.reshape(len(boxes), 1, -1), 2, axis=1))[0]
    at_points = at_points.clip(lowest[:, None], highest[:, None]) - lowest[:, None]
    # One number stands for the sides of all edges. A side has room if so many probes share it.
    labels = np.sort(np.tensordot(np.pi ** (np.arange(len(lowest)) / 7), at_points, 1), axis=0)
    is_first = np.diff(labels, axis=0, prepend=-1)[: 1 - _FEWEST_HITS] > 1e-9
    is_shared = labels[_FEWEST_HITS - 1 :] - labels[: 1 - _FEWEST_HITS] < 1e-9
    edges = (highest - lowest).sum(axis=0)
    return (edges > 0) & ((is_first & is_shared).sum(axis=0) > edges)


def _sides(step: Step, operands: list[Range], result: Range) -> Sequence[Any]:
    """The numbers of the first and the last smooth branch that a step may take on each box."""
    a, b = operands[0], operands[-1]
    match step.operation:
        case "abs":
            return a.low >= 0, a.high >= 0
        case "maximum" | "minimum":
            return a.low >= b.high, a.high >= b.low
        case "coarse_table":
            return [np.searchsorted(step.detail.jumps, end, "right") for end in a[:2]]
    return result[:2]


def _edge_of(steps: Sequence[Step], index: int) -> Hashable:
    """It is equal for steps that switch where the same two things meet."""
    step = steps[index]
    if step.operation in (*STAIRS, "coarse_table"):
        return index
    parts = [
        (steps[place].detail,) if steps[place].operation == "constant" else place
        for place in step.operands
    ]
    return frozenset(parts if len(parts) == 2 else [*parts, (0.0,)])
