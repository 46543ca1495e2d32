"""The B-splines of one mesh, sampled on a quadrature grid: evaluation and assembly."""

from collections.abc import Callable

import numpy as np

from jaxschro.backend.arrays import (
    add_up,
    contract,
    contract_windows,
    namespace,
    overlap_add,
    stored,
    widen,
)
from jaxschro.backend.structs import static, struct
from jaxschro.shapes import Array
from jaxschro.space.ends import rows_of
from jaxschro.space.grid import Grid, gauss_rule, latest_real_cells
from jaxschro.space.splines import containing_cells, spline_tables


@struct
class Basis:
    """Coefficients have `rows` rows; those of the walls and the padding are zero."""

    values: Array  # (capacity, degree + 1, points)
    slopes: Array | None
    curvatures: Array | None
    first: Array | None  # each cell's first spline, if the grid is finer than the splines' mesh
    rows: int = static()
    periodic: bool = static()

    @property
    def degree(self) -> int:
        return self.values.shape[1] - 1

    def evaluate(self, coefficients: Array, derivative: int = 0) -> Array:
        """`(rows, *lanes)` to `(cells, points, *lanes)`."""
        table = self._table(derivative)
        if namespace(table, coefficients) is np:
            if self.first is None:
                return contract_windows(table.swapaxes(1, 2), coefficients)
            splines = self.first[:, None] + np.arange(self.degree + 1)
            return contract(table.swapaxes(1, 2), coefficients[splines])
        return add_up(
            widen(table[:, j], coefficients.ndim + 1) * self._gather(coefficients, j)[:, None]
            for j in range(self.degree + 1)
        )

    def load(self, grid: Grid, samples: Array) -> Array:
        """The inner product of a function with every spline."""
        local = stored(contract(self.values * grid.weights[:, None], samples))
        return self._summed(local, 0)

    def assemble(self, grid: Grid, samples: Array, derivative: int = 0) -> Array:
        """The band of `∫ c φi φj`, for the coefficient `c` with these samples."""
        table = self._table(derivative)
        diagonals = []
        for d in range(self.degree + 1):
            products = table[:, d:] * table[:, : self.degree + 1 - d] * grid.weights[:, None]
            diagonals.append(self._summed(stored(contract(products, samples)), d))
        return namespace(samples, table).stack(diagonals)

    def mapped(self, operation: Callable[[Array], Array], *, curved: bool = False) -> "Basis":
        """Apply a linear operation on `(cells, points, lanes)` to the splines' values.

        Only if `curved` can the result evaluate second derivatives, and never first ones.
        """
        values = operation(self.values.swapaxes(1, 2)).swapaxes(1, 2)
        curvatures = operation(self._table(2).swapaxes(1, 2)).swapaxes(1, 2) if curved else None
        return Basis(values, None, curvatures, self.first, self.rows, self.periodic)

    def _table(self, derivative: int) -> Array:
        table = (self.values, self.slopes, self.curvatures)[derivative]
        assert table is not None
        return table

    def _gather(self, coefficients: Array, j: int) -> Array:
        if self.first is None:
            return coefficients[j : j + self.values.shape[0]]
        return coefficients[self.first + j]

    def _summed(self, local: Array, offset: int) -> Array:
        """Entry `j` of each cell goes to the row of that cell's spline `j + offset`."""
        if self.first is None:
            return overlap_add(local, offset, self.rows)
        xp = namespace(local)
        total = xp.zeros((self.rows, *local.shape[2:]), local.dtype)
        for j in range(local.shape[1]):
            if xp is np:
                np.add.at(total, self.first + j + offset, local[:, j])
            else:
                total = total.at[self.first + j + offset].add(local[:, j])
        return total


def basis_on(
    nodes: Array, degree: int, grid: Grid, periodic: bool, rows: int | None = None
) -> Basis:
    """Sample the splines of `nodes` on their own grid or, given `rows`, on a refinement of it."""
    real = latest_real_cells(grid.widths)
    left, widths = np.asarray(grid.nodes)[real], np.asarray(grid.widths)[real]
    cells = containing_cells(nodes, left)
    abscissae, _ = gauss_rule(grid.x.shape[1])
    offsets = (left - np.asarray(nodes)[cells])[:, None] + widths[:, None] * abscissae
    values, slopes, curvatures = spline_tables(nodes, degree, cells, offsets, 2, periodic=periodic)
    for table in (values, slopes, curvatures):
        table[np.asarray(grid.widths) == 0] = 0
    if rows is None:
        return Basis(values, slopes, curvatures, None, rows_of(grid.widths.size, degree), periodic)
    return Basis(values, slopes, curvatures, cells, rows, periodic)
