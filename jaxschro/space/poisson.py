"""The exact solution of `-w'' = load` with zero end values, for a piecewise polynomial load.

Inside a cell, `w` is linear but for a bubble, a fixed linear map of the load. At the nodes it is a
double running sum of the load, or a local sum if the load is orthogonal to the splines.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from jaxschro.backend.arrays import (
    add_up,
    contract,
    contract_windows,
    namespace,
    overlap_add,
    pad_rows,
    shift_rows,
    stored,
    widen,
)
from jaxschro.backend.structs import static, struct
from jaxschro.shapes import Array
from jaxschro.space.basis import Basis
from jaxschro.space.ends import knots_of
from jaxschro.space.grid import Grid, gauss_rule


def local_kernel(grid: Grid, basis: Basis) -> Array:
    """`(cells, nearby nodes, points)`: Green's function of each node, less a spline, with weights.

    The spline takes the function's values at the Greville points, so the two differ only near the
    node. Unlike a running sum, this does not gather the rounding of the whole mesh.
    """
    xp, r, cells = namespace(grid.nodes), basis.degree, grid.widths.size
    knots = xp.concatenate([xp.full(r, grid.nodes[0]), grid.nodes, xp.full(r, grid.nodes[-1])])
    if basis.periodic:
        knots = knots_of(grid.nodes, r, periodic=True)
    greville = add_up(knots[i : i + cells + r] for i in range(1, r + 1)) / r
    active = xp.stack([greville[j : j + cells] for j in range(r + 1)], axis=1)
    nearby = xp.stack([knots[m : m + cells] for m in range(2, 2 * r)], axis=1)
    side = np.where(np.arange(2, 2 * r) <= r, 1.0, -1.0)[:, None]  # 1 if the node is on the left
    ramps = xp.maximum(side * (nearby[:, :, None] - active[:, None]), 0)
    return contract(ramps, basis.values * grid.weights[:, None])


def nodal_values_from_local(moments: Array) -> Array:
    """Returns `w` at the nodes, from the load's integrals against `local_kernel`."""
    cells, count = moments.shape[:2]
    total = overlap_add(stored(moments), 0, cells + count - 1)
    return stored(total[count // 2 - 1 :][: cells + 1])


@struct
class NodalStencil:
    """`nodal_values_from_local`, for moments that are linear in a spline, as one banded map."""

    weights: Array  # (nodes, width): of the splines around each node
    reach: int = static()  # the first of those lies so many rows before the node's own

    @classmethod
    def of(cls, moments: Basis) -> "NodalStencil":
        """`moments` evaluates the integrals against `local_kernel`."""
        cells, _, count = moments.values.shape
        by_cell = [
            pad_rows(pad_rows(moments.values[..., m].T, count - 1 - m, m).T, m, count - 1 - m)
            for m in range(count)
        ]
        return cls(stored(add_up(by_cell)[count // 2 - 1 :][: cells + 1]), count // 2)

    def evaluate(self, coefficients: Array) -> Array:
        nodes, width = self.weights.shape
        if namespace(self.weights, coefficients) is np:
            padded = pad_rows(coefficients, self.reach, self.reach)
            return contract_windows(self.weights[:, None], padded)[:, 0]
        return add_up(
            widen(self.weights[:, j], 3) * shift_rows(coefficients, self.reach - j)[:nodes]
            for j in range(width)
        )


def nodal_values_on_a_ring(moments: np.ndarray) -> np.ndarray:
    """`nodal_values_from_local` on the host and with no padding. They are free by a constant."""
    cells, count = moments.shape[:2]
    total = add_up(np.roll(moments[:, m], m + 1 - count // 2, axis=0) for m in range(count))
    return np.asarray(total)[np.arange(cells + 1) % cells]


def nodal_values(grid: Grid, load: Array, point_loads: Array | None) -> Array:
    """Returns `w` at the nodes for any load, by a double running sum."""
    position, _ = gauss_rule(grid.x.shape[1])
    moments = contract(grid.weights[:, None] * np.stack([1 - position, position]), load)
    at_nodes = pad_rows(moments[:, 0], 0, 1) + pad_rows(moments[:, 1], 1, 0)
    at_nodes = at_nodes if point_loads is None else at_nodes + point_loads
    xp, widths = namespace(at_nodes), widen(pad_rows(grid.widths, 0, 1), 3)
    level = xp.cumsum((widths * xp.cumsum(at_nodes, axis=0))[::-1], axis=0)[::-1]
    # That solution has no slope at the left end. A linear function corrects its value there.
    ramp = (grid.nodes[-1] - grid.nodes) / (grid.nodes[-1] - grid.nodes[0])
    return level - level[0] * widen(ramp, 3)


def bubble_values(grid: Grid, load: Array) -> Array:
    """The part of `w` that vanishes at the nodes, from the load at the points."""
    return contract(_bubble_map(load.shape[1])[None], load) * widen(grid.widths**2, load.ndim)


def point_values(bubbles: Array, nodal: Array | None) -> Array:
    """Returns `w` at the Gauss points. If `nodal` is None, `w` is zero at the nodes."""
    if nodal is None:
        return stored(bubbles)
    position = widen(gauss_rule(bubbles.shape[1])[0], 3)
    return stored(bubbles + (1 - position) * nodal[:-1, None] + position * nodal[1:, None])


@cache
def _bubble_map(points: int) -> np.ndarray:
    """Solves the problem on (0, 1), from the load's values at the Gauss points to those of `w`."""
    position, _ = gauss_rule(points)
    to_modes = np.linalg.inv(legendre.legvander(2 * position - 1, points - 1))
    twice = legendre.legint(-to_modes, 2, scl=0.5)
    left, right = (legendre.legval(end, twice) for end in (-1, 1))
    values = legendre.legvander(2 * position - 1, points + 1) @ twice
    return values - np.outer(1 - position, left) - np.outer(position, right)
