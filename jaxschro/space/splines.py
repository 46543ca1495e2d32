"""Values and derivatives of B-splines. A repeated node lowers the smoothness there."""

import numpy as np

from jaxschro.shapes import Array
from jaxschro.space.ends import is_used, knots_of


def with_smoothness(
    nodes: np.ndarray, degree: int, places: np.ndarray, derivatives: np.ndarray
) -> np.ndarray:
    """Repeats the nodes at `places`, so that only so many derivatives are continuous there."""
    return np.sort(np.append(nodes, np.repeat(places, np.maximum(degree - 1 - derivatives, 0))))


def containing_cells(nodes: Array, x: Array) -> np.ndarray:
    return np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, nodes.size - 2)


def spline_tables(
    nodes: Array,
    degree: int,
    cells: np.ndarray,
    offsets: np.ndarray,
    derivatives: int,
    *,
    periodic: bool,
) -> list[np.ndarray]:
    """Tables `(len(cells), degree + 1, points)` of the splines that live on the given cells.

    Entry `[c, j]` is spline `cells[c] + j` at `offsets[c]` from the cell's left node. Between
    walls the first and last splines are zeroed, which imposes the boundary conditions.

    SciPy takes absolute positions, and in a tiny cell their rounding would swamp the residuals.
    So this uses the Cox-de Boor recursion in local coordinates.
    """
    nearby = cells + np.arange(1, 2 * degree + 1)[:, None]
    knots = (knots_of(nodes, degree, periodic)[nearby] - nodes[cells])[:, None]
    points = np.ascontiguousarray(offsets.T)

    def raise_degree(lower: np.ndarray, *, differentiate: bool) -> np.ndarray:
        order = lower.shape[0]
        left, right = knots[degree - order : degree], knots[degree : degree + order]
        scaled = lower / (right - left)
        higher = np.zeros((order + 1, *points.shape))
        higher[1:] = scaled * (order if differentiate else points - left)
        higher[:-1] += scaled * (-order if differentiate else right - points)
        return higher

    by_degree = [np.ones((1, *points.shape))]
    for _ in range(degree):
        by_degree.append(raise_degree(by_degree[-1], differentiate=False))
    spline = cells + np.arange(degree + 1)[:, None]
    inside = is_used(spline, nodes.size - 1, degree, periodic)[:, None]
    tables = []
    for derivative in range(derivatives + 1):
        table = np.zeros_like(by_degree[-1])
        if derivative <= degree:
            table = by_degree[degree - derivative]
            for _ in range(derivative):
                table = raise_degree(table, differentiate=True)
        tables.append(np.ascontiguousarray((table * inside).transpose(2, 0, 1)))
    return tables
