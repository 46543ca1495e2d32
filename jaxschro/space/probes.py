"""Gauss points on the tame pieces of a formula, along one axis or several."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxschro.coordinates import Positions, by_axis, mesh_of
from jaxschro.space.grid import make_grid

_WITH_MORE_AXES = 2  # points on each piece; their number in a box is a power of that
_RULES = 3, 4, 6, 9, 14, 20  # points on each piece, which are tried in turn
_MOST_POINTS, _AT_ONCE = 2**24, 2**19
_MARGIN = 4  # on the difference between two rules


class Probes(NamedTuple):
    x: Positions  # a mesh
    weights: np.ndarray  # at each of its places

    @property
    def size(self) -> int:
        return self.weights.size

    def integral(self, samples: Any) -> np.ndarray:
        """The samples may have further axes, which stay."""
        return np.tensordot(self.weights, samples, self.weights.ndim)


def probes_on(tame: Positions, points: int) -> Probes:
    """`points` are for each piece of a single axis."""
    axes = by_axis(tame)
    return _rule(axes, points if len(axes) == 1 else min(points, _WITH_MORE_AXES))


def integral_on_box(
    function: Callable[[Positions], np.ndarray], tame: Positions, accuracy: float
) -> tuple[float, float]:
    """The integral and its error. The relative `accuracy` is missed if it takes too many points."""
    first, *others = tame
    value = error = np.inf
    for points in _RULES:
        size = math.prod(points * (cuts.size - 1) for cuts in tame)
        if error <= accuracy * value < np.inf or (size > _MOST_POINTS and error < np.inf):
            break
        stride = max(1, first.size * _AT_ONCE // size)
        slabs = (first[start : start + stride + 1] for start in range(0, first.size - 1, stride))
        rules = (_rule((slab, *others), points) for slab in slabs)
        better = float(sum(rule.integral(function(rule.x)) for rule in rules))
        value, error = better, _MARGIN * abs(better - value)
    return value, error


def _rule(axes: tuple[np.ndarray, ...], points: int) -> Probes:
    grids = [make_grid(cuts, points) for cuts in axes]
    weights = by_axis(mesh_of([np.ravel(grid.weights) for grid in grids]))
    return Probes(mesh_of([np.ravel(grid.x) for grid in grids]), math.prod(weights))  # type: ignore[arg-type]
