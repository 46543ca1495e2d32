"""What happens at the ends, and so how many unknowns there are.

Coefficients have a row for every spline that lives on some cell. At a wall the splines are clamped,
and the outermost one is left out. On a ring the last `degree` rows repeat the first.
"""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from jaxschro.shapes import Array


def rows_of(cells: int, degree: int) -> int:
    return cells + degree


def degree_of(cells: int, rows: int) -> int:
    return rows - cells


def unknowns_of(cells: int, degree: int, periodic: bool = False) -> int:
    return cells if periodic else rows_of(cells, degree) - 2


def cells_for(unknowns: int, degree: int, periodic: bool) -> int:
    return unknowns - unknowns_of(0, degree, periodic)


def knots_of(nodes: Array, degree: int, periodic: bool) -> np.ndarray:
    if not periodic:
        return np.concatenate([np.full(degree, nodes[0]), nodes, np.full(degree, nodes[-1])])
    length = nodes[-1] - nodes[0]
    return np.concatenate([nodes[-degree - 1 : -1] - length, nodes, nodes[1 : degree + 1] + length])


def is_used(row: np.ndarray, cells: int, degree: int, periodic: bool) -> np.ndarray:
    return periodic | ((row > 0) & (row < rows_of(cells, degree) - 1))


def seam_of(cells: int, degree: int, rows: int) -> np.ndarray:
    """`(rows, degree)`: ones at both rows of each unknown that a ring's ends share."""
    return np.eye(rows, degree) + np.eye(rows, degree, -cells)


def onto_domain(x: np.ndarray, nodes: np.ndarray, periodic: bool) -> np.ndarray:
    """Around the ring, or to the nearer wall, where every spline is zero."""
    a, b = nodes[0], nodes[-1]
    return np.where((x < a) | (x > b), a + (x - a) % (b - a), x) if periodic else x.clip(a, b)


def arcs(
    left: float, right: float, start: float, end: float, periodic: bool
) -> list[tuple[float, float]]:
    """The parts of the domain that a region covers. An infinite end stands for the domain's."""
    if not periodic or not np.isfinite([left, right]).all():
        return [(left, right)]
    length = end - start
    if right - left >= length:
        return [(start, end)]
    turns = np.floor((left - start) / length) * length
    return [(left - turns, right - turns), (left - turns - length, right - turns - length)]


def boxes(
    region: Iterable[Sequence[float]], domain: Iterable[Sequence[float]], rings: Iterable[bool]
) -> Iterable[tuple[tuple[float, float], ...]]:
    """Likewise for a region that has two ends along each axis."""
    axes = zip(region, domain, rings, strict=True)
    return product(*(arcs(left, right, a, b, is_ring) for (left, right), (a, b), is_ring in axes))


def unknown_of_rows(cells: int, degree: int, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are used, and the number of the unknown that each holds."""
    rows = np.arange(rows_of(cells, degree))
    return (rows, rows % cells) if periodic else (rows[1:-1], rows[:-2])
