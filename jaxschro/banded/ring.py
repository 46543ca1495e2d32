"""Solves on a ring, where the last few rows are the first few again.

Without those rows the matrix is banded. They are then solved for through their Schur complement.
"""

import numpy as np

from jaxschro.backend.arrays import namespace, pad_rows, shift_rows, widen
from jaxschro.backend.structs import struct
from jaxschro.banded.product import apply_diagonals, diagonals
from jaxschro.banded.system import System, factor
from jaxschro.shapes import Array, Band


@struct
class RingFactors:
    interior: System
    is_interior: Array
    modes: Array  # (rows, shared): each shared unknown, continued into the interior
    responses: Array  # the modes times the inverse of the Schur complement

    def solve(self, rhs: Array) -> Array:
        xp = namespace(rhs, self.modes)
        shared = xp.tensordot(self.responses, xp.tensordot(self.modes, rhs, (0, 0)), 1)
        return self.interior.solve(widen(self.is_interior, rhs.ndim) * rhs) + shared


def factor_on_ring(band: Band, seam: Array, solver: str) -> System:
    """Column `j` of `seam` marks the two rows of shared unknown `j`."""
    xp, width, inside = namespace(band, seam), len(band) - 1, 1 - seam.sum(axis=1)
    coupled = xp.stack([inside * shift_rows(inside, d) for d in range(width + 1)])
    unit = np.eye(width + 1)[:, :1] * (1 - inside)
    interior = factor(band * widen(coupled, band.ndim) + widen(unit, band.ndim), solver)
    mask, entries = xp.broadcast_to(widen(inside, band.ndim - 1), band.shape[1:]), diagonals(band)

    def applied(vector: Array) -> Array:
        return apply_diagonals(entries, pad_rows(vector, width, width))

    columns = [widen(seam[:, j], band.ndim - 1) for j in range(seam.shape[1])]
    modes = [column - interior.solve(mask * applied(column)) for column in columns]
    stacked, loads = xp.stack(modes, axis=1), xp.stack(list(map(applied, modes)), axis=1)
    inverse = _inverse(xp.einsum("ri...,rj...->ij...", stacked, loads))
    responses = xp.einsum("ri...,ij...->rj...", stacked, inverse)
    return System(None, RingFactors(interior, mask, stacked, responses), interior.layout)


def _inverse(matrix: Array) -> Array:
    """Inverts over the first two axes. The bound trusts this, so compiled code uses no library."""
    if namespace(matrix) is np:
        inverse = np.linalg.inv(np.moveaxis(np.asarray(matrix), (0, 1), (-2, -1)))
        return np.moveaxis(inverse, (-2, -1), (0, 1))
    from jaxschro.banded.cyclic import invert

    return invert(matrix[None])[0]
