"""Products of symmetric banded matrices with vectors."""

import numpy as np

from jaxschro.backend.arrays import (
    add_up,
    complex_from,
    contract_windows,
    namespace,
    pad_rows,
    shift_rows,
    widen,
)
from jaxschro.shapes import Array, Band


def multiply(band: Band, vector: Array) -> Array:
    """A band with lanes multiplies a vector `(rows, 1, *lanes)` by each of its matrices."""
    width = band.shape[0] - 1
    if namespace(band, vector) is not np:
        # Shifted rows fuse with the product, where a padded vector would be a copy.
        windows = [shift_rows(vector, width - j) for j in range(2 * width + 1)]
        return _weighted_sum(diagonals(band), windows)
    extended = pad_rows(vector, width, width)
    by_row = np.stack(diagonals(band), axis=-1)
    if band.ndim == 2:
        return contract_windows(by_row[:, None], extended)[:, 0]
    return contract_windows(by_row, extended[:, 0])


def diagonals(band: Band) -> list[Array]:
    """Both halves of the band, left to right: entry `i` of item `j` is `A[i, i + j - width]`."""
    width = band.shape[0] - 1
    lower = [band[d] for d in range(width, -1, -1)]
    return lower + [shift_rows(band[d], -d) for d in range(1, width + 1)]


def apply_diagonals(entries: list[Array], extended: Array) -> Array:
    """`extended` is the vector with the rows that the band reaches beyond both of its ends."""
    rows = entries[0].shape[0]
    return _weighted_sum(entries, [extended[start : start + rows] for start in range(len(entries))])


def _weighted_sum(entries: list[Array], windows: list[Array]) -> Array:
    def weighted(parts: list[Array]) -> Array:
        return add_up(widen(a, part.ndim) * part for a, part in zip(entries, parts, strict=True))

    if np.iscomplexobj(windows[0]) and not np.iscomplexobj(entries[0]):
        # Promoting the matrix to complex would double the multiplications.
        real, imaginary = [w.real for w in windows], [w.imag for w in windows]
        return complex_from(weighted(real), weighted(imaginary))
    return weighted(windows)
