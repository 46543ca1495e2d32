"""The finite element space of one mesh."""

import numpy as np

from jaxschro.backend.structs import struct
from jaxschro.banded.ring import factor_on_ring
from jaxschro.banded.system import System, factor
from jaxschro.shapes import Array
from jaxschro.space.basis import Basis, basis_on
from jaxschro.space.ends import seam_of
from jaxschro.space.grid import Grid, make_grid, points_for


@struct
class Space:
    grid: Grid
    basis: Basis
    mass: Array  # one on the diagonal of unused rows, so that it can be solved with
    stiffness: Array
    seam: Array | None = None  # on a ring

    def factor(self, band: Array, solver: str, *, for_stepping: bool = False) -> System:
        """`band` is assembled on this space, and may lack its padding."""
        if self.seam is None:
            return factor(band, solver, for_stepping=for_stepping)
        return factor_on_ring(band, self.seam[: band.shape[1]], solver)


def make_space(
    nodes: Array, degree: int, capacity: int | None = None, *, periodic: bool = False
) -> Space:
    grid = make_grid(nodes, points_for(degree), capacity)
    basis = basis_on(nodes, degree, grid, periodic)
    one = np.ones_like(grid.x)
    mass = basis.assemble(grid, one)
    # On a ring, a spline that ends at the seam has its mass in its second row.
    first = degree if periodic else 0
    mass[0, first:][mass[0, first:] == 0] = 1
    seam = seam_of(nodes.size - 1, degree, basis.rows) if periodic else None
    return Space(grid, basis, mass, basis.assemble(grid, one, derivative=1), seam)
