"""How much of a function the Gauss points miss: it is probed between them, and near the nodes."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxschro.space.grid import gauss_rule

_PROBES = 4096  # at least this many over the whole interval, however long its cells
_FEWEST = 4
_INSET = 1e-7  # of the outer probes, so that a jump at a node is no misfit
_ROUNDING = 1e-10


class Misfit(NamedTuple):
    """Of the polynomial through the Gauss points, as `(cells, lanes)`."""

    squares: np.ndarray  # squared L² norms
    relative: np.ndarray  # the largest, as a fraction of the function's range


def misfit(
    function: Callable[[np.ndarray], np.ndarray], nodes: np.ndarray, points: int, span: float
) -> Misfit:
    """`function` maps positions `(cells, n)` to `(cells, n, lanes)`."""
    widths = np.diff(nodes)
    is_long = widths * _PROBES > 4 * _FEWEST * span
    largest = squares = None
    extent = size = 0.0
    for chosen in (is_long, ~is_long):
        if not chosen.any():
            continue
        width = widths[chosen, None]
        probes = max(_FEWEST, int(np.ceil(_PROBES * width.max() / span)))
        positions, interpolation = _probing(points, probes)
        inset = np.minimum(1e-13 * abs(nodes).max(), 1e-3 * width)
        values = function(
            nodes[:-1][chosen, None] + np.clip(width * positions, inset, width - inset)
        )
        by_point = np.moveaxis(values, 1, 0).reshape(positions.size, -1)
        size = max(size, abs(by_point).max())
        extent = max(extent, np.ptp(by_point.real), np.ptp(by_point.imag))
        gap = abs(by_point[points:] - np.einsum("pq,qn->pn", interpolation, by_point[:points]))
        gap = np.maximum(gap - _ROUNDING * size, 0).reshape(probes, width.size, -1)
        if largest is None or squares is None:
            largest, squares = np.zeros((2, widths.size, gap.shape[2]))
        largest[chosen], squares[chosen] = gap.max(axis=0), width * (gap**2).mean(axis=0)
    assert largest is not None and squares is not None
    return Misfit(squares, largest / (extent or 1))


@cache
def _probing(points: int, probes: int) -> tuple[np.ndarray, np.ndarray]:
    gauss, between = gauss_rule(points)[0], np.linspace(_INSET, 1 - _INSET, probes)
    at_gauss, at_probes = (
        np.polynomial.legendre.legvander(2 * x - 1, points - 1) for x in (gauss, between)
    )
    return np.concatenate([gauss, between]), at_probes @ np.linalg.inv(at_gauss)
