"""Gauss quadrature on a mesh. Padding to a capacity, and repeated knots, are cells of no width."""

from functools import cache

import numpy as np

from jaxschro.backend.arrays import contract, power_of_two_from
from jaxschro.backend.structs import struct
from jaxschro.shapes import Array


@struct
class Grid:
    nodes: Array  # (capacity + 1,); padding repeats the right end
    widths: Array  # (capacity,); zero in the padding
    x: Array  # (capacity, points); an empty cell repeats the one before, so data stay finite
    weights: Array  # (capacity, points); zero in the padding


def points_for(degree: int) -> int:
    """Enough to integrate the square of a spline's elliptic reconstruction exactly."""
    return degree + 3


@cache
def gauss_rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Abscissae and weights on (0, 1)."""
    abscissae, weights = np.polynomial.legendre.leggauss(points)
    return (abscissae + 1) / 2, weights / 2


def make_grid(nodes: Array, points: int, capacity: int | None = None) -> Grid:
    spare = 0 if capacity is None else capacity + 1 - nodes.size
    nodes = np.append(nodes, np.full(spare, nodes[-1]))
    widths, (abscissae, weights) = nodes[1:] - nodes[:-1], gauss_rule(points)
    real = latest_real_cells(widths)
    x = nodes[real, None] + widths[real, None] * abscissae
    return Grid(nodes, widths, x, widths[:, None] * weights)


def latest_real_cells(widths: Array) -> np.ndarray:
    return np.maximum.accumulate(np.arange(widths.size) * (np.asarray(widths) > 0))


def legendre_modes(grid: Grid, count: int, samples: Array) -> Array:
    """The first coefficients in each cell's orthonormal Legendre basis."""
    table = legendre_table(grid.x.shape[1])[:count]
    return contract(grid.widths[:, None, None] ** 0.5 * table, samples)


@cache
def legendre_table(points: int) -> np.ndarray:
    """From values at the Gauss points to coefficients in the orthonormal basis on (0, 1)."""
    position, weights = gauss_rule(points)
    return legendre_values(position, points).T * weights


def legendre_values(position: np.ndarray, count: int) -> np.ndarray:
    scales = np.sqrt(2 * np.arange(count) + 1)
    return np.polynomial.legendre.legvander(2 * position - 1, count - 1) * scales


def capacity_for(cells: int, per_octave: int) -> int:
    """The next of a few fixed sizes, so that similar meshes share one compilation."""
    unit = max(8, power_of_two_from(cells) // (2 * per_octave))
    return -(-cells // unit) * unit
