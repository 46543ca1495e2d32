"""From local error indicators to the next mesh.

Indicators are squared L² norms over cells. Halving a cell divides their sum by `4**(degree + 1)`.
"""

import numpy as np

from jaxschro.space.meshes.bisection import Bisection, runs_of

TINY = 1e-200  # An indicator is no smaller, so that it has a logarithm.
_LOWEST, _BISECTIONS = -60.0, 12  # These find log₂ of the threshold to far less than one halving.
_REACH = 4  # A marked stretch grows at each end by its length over this, ahead of the wave.
_MOST_HALVINGS = 3  # at once: an unresolved wave's indicators do not follow the rule above
_HYSTERESIS = 0.1  # A merged cell must stay this far below the cells that are being refined.


def equidistribute(
    mesh: Bisection, squares: np.ndarray, degree: int, goal: float, margin: float
) -> Bisection:
    """The mesh with about equal indicators, predicted to sum to `goal**2`."""
    order, widths = degree + 1, np.diff(mesh.nodes)
    # An indicator can vanish by accident, at a node of a standing wave.
    padded = np.pad(squares / widths, 1)
    smooth = np.max([padded[:-2], padded[1:-1], padded[2:]], axis=0) * widths
    size = np.log2(np.maximum(smooth / goal**2, TINY))
    levels = mesh.levels

    def halvings(threshold: float) -> np.ndarray:
        return np.maximum(np.ceil((size - threshold) / (2 * order + 1)), -levels)

    low, high = _LOWEST, 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        predicted = np.sum(squares * np.exp2(-2 * order * halvings(middle)))
        low, high = (middle, high) if predicted <= goal**2 else (low, middle)
    return mesh.with_levels(levels + np.minimum(halvings(low), _MOST_HALVINGS).astype(int), margin)


def mark_fractions(
    mesh: Bisection, squares: np.ndarray, degree: int, refine: float, coarsen: float
) -> Bisection:
    """The paper's marking: halve the cells with the largest indicators, merge the smallest.

    Refining inside the wave leaves noise that is never damped, so each marked stretch is
    extended ahead of it, and cells merge only if they will not soon be needed again.
    """
    ranked = np.argsort(squares, kind="stable")
    largest = ranked[-max(1, round(refine * mesh.cells)) :]
    marked, mergeable = np.zeros((2, mesh.cells), bool)
    marked[largest] = True
    mergeable[ranked[: round(coarsen * mesh.cells)]] = True
    mergeable &= squares * 2.0 ** (2 * degree + 3) < _HYSTERESIS**2 * squares[largest[0]]
    levels = mesh.levels
    wanted = levels - mergeable
    for level in np.unique(levels[marked]):
        for start, end in zip(*runs_of(marked & (levels == level)), strict=True):
            reach = degree + 1 + (end - start) // _REACH
            ahead = wanted[max(start - reach, 0) : end + reach]
            ahead[:] = np.maximum(ahead, level + 1)
    return mesh.with_levels(wanted)
