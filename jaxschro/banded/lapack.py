"""Factors and solves on the host, by LAPACK."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from jaxschro.backend.structs import struct
from jaxschro.banded.layout import PlainLayout
from jaxschro.shapes import Array, Band


@struct
class Cholesky:
    """Factors a real, positive definite band. Right-hand sides may have lanes, or be complex."""

    upper: np.ndarray

    def solve(self, rhs: Array) -> np.ndarray:
        columns = np.ascontiguousarray(rhs).reshape(len(rhs), -1).view(float)
        solved, _ = lapack.dpbtrs(self.upper, columns)
        return np.ascontiguousarray(solved).view(rhs.dtype).reshape(rhs.shape)


@struct
class Pivoted:
    """The LU factors of a complex band, which may have lanes."""

    factors: np.ndarray
    pivots: np.ndarray

    def solve(self, rhs: Array) -> np.ndarray:
        width = len(self.factors) // 3
        if self.pivots.ndim == 1:
            return lapack.zgbtrs(self.factors, width, width, rhs, self.pivots)[0]
        rows, lanes = self.pivots.shape
        pivots = (self.pivots + rows * np.arange(lanes, dtype=self.pivots.dtype)).ravel("F")
        long = Pivoted(self.factors.reshape(len(self.factors), -1, order="F"), pivots)
        return long.solve(np.ravel(rhs, "F")).reshape(rhs.shape, order="F")


class BlasLayout(PlainLayout):
    """The layout of steps on the host: a band is stored as BLAS reads it."""

    def matrix(self, band: Band) -> Any:
        """The real part, and the imaginary one if there is one."""
        parts = (band.real, band.imag) if np.iscomplexobj(band) else (band,)
        return [np.asfortranarray(part[::-1], complex) for part in parts]

    def multiply(self, matrix: Any, vector: Array) -> np.ndarray:
        width = len(matrix[0]) - 1
        product = blas.zhbmv(width, 1.0, matrix[0], vector)
        return product if len(matrix) == 1 else product + blas.zhbmv(width, 1j, matrix[1], vector)


def factor(band: Band) -> Cholesky | Pivoted:
    """A band that is not finite or not definite gives solutions that are not finite."""
    if not np.iscomplexobj(band):
        upper, failed = lapack.dpbtrf(band[::-1])
        return Cholesky(upper * np.nan if failed else upper)
    # The lanes are the blocks of one long band, so that one call factors them all.
    width, (rows, *lanes) = len(band) - 1, band.shape[1:]
    general = np.zeros((3 * width + 1, rows, *lanes), complex, order="F")
    general[width : 2 * width + 1] = band[::-1]
    for d in range(1, min(width + 1, rows)):
        general[2 * width + d, :-d] = band[d, d:]
    long = general.reshape(len(general), -1, order="F")
    factors, pivots, _ = lapack.zgbtrf(long, width, width, overwrite_ab=True)
    pivots = (pivots % rows).reshape(band.shape[1:], order="F")
    return Pivoted(factors.reshape(general.shape, order="F"), pivots)
