"""Names for formulas that run on NumPy arrays and on traced JAX arrays alike."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxschro.shapes import Array

_HOST_TYPES = (np.ndarray, np.generic)
# With so many, four terms of the series give the rest of an angle to rounding.
_TURNS = np.exp(2j * np.pi * np.fft.fftfreq(4096))


def namespace(*arrays: object) -> Any:
    """`jax.numpy` if any argument is a JAX array, else NumPy."""
    for array in arrays:
        if not isinstance(array, _HOST_TYPES) and hasattr(array, "__array_namespace__"):
            return array.__array_namespace__()
    return np


def power_of_two_from(least: float) -> int:
    return 1 << (math.ceil(least) - 1).bit_length()


def power_of_two_up_to(most: float) -> int:
    """Zero if `most` is below one."""
    return (1 << int(most).bit_length()) // 2


def widen(array: Array, ndim: int) -> Array:
    """Appends axes of length one, so that a table broadcasts over lanes."""
    return array[(...,) + (None,) * (ndim - array.ndim)]


def pad_rows(array: Array, above: int, below: int) -> Array:
    if (xp := namespace(array)) is not np:
        return xp.pad(array, [(above, below)] + [(0, 0)] * (array.ndim - 1))
    # NumPy's own pad costs more than the arithmetic on a small mesh.
    padded = np.zeros((above + len(array) + below, *array.shape[1:]), array.dtype)
    padded[above : above + len(array)] = array
    return padded


def shift_rows(array: Array, offset: int) -> Array:
    """Row `i` of the result is row `i - offset`, and zero where there is none."""
    rows = array.shape[0]
    if offset >= 0:
        return pad_rows(array, offset, 0)[:rows]
    return pad_rows(array, 0, -offset)[-offset:]


def add_up(terms: Iterable[Array]) -> Array:
    """Like `sum`, without the leading zero that would cost an operation."""
    total, *rest = terms
    for term in rest:
        total = total + term
    return total


def running_maximum(array: Array, axis: int) -> Array:
    if (xp := namespace(array)) is np:
        return np.maximum.accumulate(array, axis=axis)
    from jax import lax

    return lax.cummax(xp.asarray(array), axis=axis)  # JAX's ufunc is a slow loop


def stored(array: Array) -> Array:
    """Compute an array once, in its own shape. NumPy does so anyway."""
    if namespace(array) is np:
        return array
    from jaxschro.backend import xla

    return xla.stored(array)


def complex_from(real: Array, imaginary: Array) -> Array:
    if (xp := namespace(real, imaginary)) is np:
        return real + 1j * imaginary
    from jax import lax

    return lax.complex(xp.asarray(real), xp.asarray(imaginary))


def phase_factor(angle: Array) -> Array:
    """`exp(i angle)`, as accurate as the angle itself, and several times faster than NumPy's."""
    if namespace(angle) is not np:
        from jaxschro.backend import elementary

        return elementary.LIBRARY.leave(elementary.turned(1.0, angle))
    sectors = angle * (_TURNS.size / (2 * np.pi))
    nearest = np.rint(sectors)
    rest = (sectors - nearest) * (2 * np.pi / _TURNS.size)
    square, factor = rest * rest, np.empty(rest.shape, complex)
    factor.real = (square * (1 / 24) - 0.5) * square + 1
    factor.imag = (square * (-1 / 6) + 1) * rest
    # The size is a power of two, so this mask is the remainder, without a slow division.
    factor *= _TURNS.take(nearest.astype(int) & (_TURNS.size - 1))
    return factor


def add_at(array: Array, index: Any, amount: Array) -> Array:
    """Returns the array with `amount` added at `index`. On the host that is `array` itself."""
    if not isinstance(array, np.ndarray):
        return array.at[index].add(amount)
    array[index] += amount
    return array


def real_times(matrix: Array, array: Array) -> Array:
    """`matrix @ array`, at half the cost of a complex product if the matrix is real."""
    if array.dtype.kind != "c" or matrix.dtype.kind == "c":
        return matrix @ array
    if namespace(matrix, array) is not np:
        return complex_from(matrix @ array.real, matrix @ array.imag)
    return (matrix @ np.ascontiguousarray(array).view(float)).view(complex)


def contract(table: Array, samples: Array) -> Array:
    """Sum over the points of `(cells, m, points)` times `(cells, points, *lanes)`."""
    if namespace(table, samples) is np:
        columns = _real_columns(samples, 2)
        return _from_columns(np.asarray(table) @ columns, samples, samples.shape[2:])
    return add_up(
        widen(table[:, :, q], samples.ndim) * samples[:, None, q] for q in range(table.shape[2])
    )


def contract_windows(table: Array, rows: Array) -> np.ndarray:
    """On the host: `Σⱼ table[i, m, j] rows[i + j]`, as `(i, m, *lanes)`."""
    columns = _real_columns(rows, 1)
    shape, (down, across) = (table.shape[0], table.shape[2], columns.shape[1]), columns.strides
    windows = np.ndarray(shape, float, columns, 0, (down, down, across))
    return _from_columns(np.asarray(table) @ windows, rows, rows.shape[1:])


def _real_columns(array: Array, leading: int) -> np.ndarray:
    """NumPy is slow on sums over short axes, but not on one real matrix product."""
    flat = np.ascontiguousarray(array, complex if array.dtype.kind == "c" else float)
    return flat.reshape(*array.shape[:leading], -1).view(float)


def _from_columns(product: np.ndarray, like: Array, lanes: tuple[int, ...]) -> np.ndarray:
    values = product.view(complex) if like.dtype.kind == "c" else product
    return values.reshape(product.shape[:2] + lanes)


def library_for(xp: Any) -> Any:
    """The functions that formulas are evaluated with."""
    if xp is np:
        return np
    from jaxschro.backend import elementary

    return elementary.LIBRARY


def resized(array: Array, rows: int) -> Array:
    return pad_rows(array[:rows], 0, max(0, rows - len(array)))


def overlap_add(local: Array, offset: int, rows: int) -> Array:
    """Entry `[c, j]` is added to the row `c + j + offset`."""
    cells, starts = len(local), range(offset, offset + local.shape[1])
    if namespace(local) is not np:
        return add_up(pad_rows(local[:, j], at, rows - cells - at) for j, at in enumerate(starts))
    total = np.zeros((rows, *local.shape[2:]), local.dtype)
    for j, at in enumerate(starts):
        total[at : at + cells] += local[:, j]
    return total
