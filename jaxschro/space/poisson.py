"""The exact solution of `-w'' = load` with zero end values, for a piecewise polynomial load.

In one dimension linear elements are exact at the nodes, so one tridiagonal solve gives `w` there
(its two sweeps are the two running sums of the double antiderivative). Inside a cell the rest is
a bubble, a fixed linear map of the load.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Legendre

from jaxschro.arrays import Array, add_up, pad_rows, widen
from jaxschro.banded.system import System, factor
from jaxschro.banded.xla import stored
from jaxschro.space.grid import Grid, gauss_rule


def factor_poisson(grid: Grid, solver: str) -> System:
    free = _free_nodes(grid)
    inverse_widths = 1 / jnp.where(grid.widths > 0, grid.widths, 1)
    left, right = pad_rows(inverse_widths, 1, 0), pad_rows(inverse_widths, 0, 1)
    coupled = free & pad_rows(free[:-1], 1, 0)
    return factor(jnp.stack([jnp.where(free, left + right, 1), -left * coupled]), solver)


def solve_poisson(grid: Grid, system: System, load: Array, point_loads: Array | None) -> Array:
    """`load` is `(cells, points, 2, n)`; `point_loads` act at the nodes."""
    points, load = load.shape[1], stored(load)
    position, weights = gauss_rule(points)[0], grid.weights

    def moment(hat: np.ndarray) -> Array:
        return stored(add_up(widen(weights[:, q] * hat[q], 3) * load[:, q] for q in range(points)))

    nodal_load = pad_rows(moment(1 - position), 0, 1) + pad_rows(moment(position), 1, 0)
    if point_loads is not None:
        nodal_load += point_loads
    nodal = system.solve(nodal_load * widen(_free_nodes(grid), 3))[:, None]
    bubbles = _bubble_map(points)
    bubble = add_up(widen(bubbles[:, q], 3) * load[:, q, None] for q in range(points))
    linear = widen(1 - position, 3) * nodal[:-1] + widen(position, 3) * nodal[1:]
    return stored(linear + widen(grid.widths**2, 4) * bubble)


def _free_nodes(grid: Grid) -> Array:
    return pad_rows(grid.widths[1:] > 0, 1, 1)


@cache
def _bubble_map(points: int) -> np.ndarray:
    """Solves the problem on (0, 1), from the load's values at the Gauss points to those of `w`."""
    position, _ = gauss_rule(points)
    columns = []
    for unit in np.eye(points):
        twice = Legendre.fit(position, -unit, points - 1, domain=(0, 1)).integ(2)
        columns.append(twice(position) - twice(0) * (1 - position) - twice(1) * position)
    return np.stack(columns, axis=1)
