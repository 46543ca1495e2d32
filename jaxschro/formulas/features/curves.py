"""What the search needs with several axes, where a jump or a kink may lie along a curve.

Boxes cannot cut a curve out, and need not: a grid sees an edge if it has room on both of its sides.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from jaxschro.coordinates import even_fractions
from jaxschro.formulas.features.enclosures import Range
from jaxschro.formulas.operations import COMPARISONS, STAIRS
from jaxschro.formulas.tree import Step

_PROBES, _FEWEST_HITS = 48, 4  # around a box; so many of them must lie on each side of an edge
_REACH = 3  # times the box, over which they are spread
SWITCHES = {*COMPARISONS, *STAIRS, "abs", "maximum", "minimum", "signbit", "coarse_table"}

Watcher = Callable[[int, list[Range], Range], None]  # gets a step's index, operands and result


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
        """The first and the last side, and whether an operand is wild; by the edge and the set."""
        found: dict[Hashable, np.ndarray] = {}

        def watch(index: int, operands: list[Range], result: Range) -> None:
            if index in switches:
                is_wild = operands[0].wild | operands[-1].wild
                parts = *_sides(steps[index], operands, result), is_wild
                stacked = np.array([np.broadcast_to(part, of_boxes.shape[2]) for part in parts])
                found[_edge_of(steps, index)] = np.nan_to_num(1.0 * stacked)

        enclose(of_boxes, watch)
        return np.array(list(found.values())).reshape(len(found), 3, -1, count).swapaxes(0, 1)

    lowest, highest, is_wild = sides(boxes)[:, :, 0]
    points = np.repeat(boxes.mean(axis=1)[:, None], _PROBES, axis=1)
    offsets = _REACH * (even_fractions(_PROBES, len(axes)) - 0.5)
    points[axes] += offsets[..., None] * (boxes[axes, 1] - boxes[axes, 0])[:, None]
    at_points = sides(np.repeat(points.reshape(len(boxes), 1, -1), 2, axis=1))[0]
    at_points, edges = at_points.clip(lowest[:, None], highest[:, None]), highest - lowest
    has_room = edges.any(axis=0) & ~(is_wild * edges).any(axis=0)
    # One edge has two sides. Two have three or four, unless they enclose a thin strip.
    for one, other in combinations_with_replacement(np.flatnonzero(edges.any(axis=1)), 2):
        needed = 1 + edges[one] + edges[other] * (one != other)
        has_room &= _well_hit(at_points[one] + 1j * at_points[other]) >= needed
    return has_room


def _well_hit(labels: np.ndarray) -> np.ndarray:
    """How many different labels have enough probes, which lie along the first axis."""
    labels = np.sort(labels, axis=0)
    is_first = np.diff(labels, axis=0, prepend=np.nan)[: 1 - _FEWEST_HITS] != 0
    return (is_first & (labels[_FEWEST_HITS - 1 :] == labels[: 1 - _FEWEST_HITS])).sum(axis=0)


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
