"""Complex values of many time levels, laid out as real SIMD lanes.

The last two axes are `(2, levels)`: real and imaginary parts, then time. Real tables then act on
whole vectors of lanes, and each table entry is loaded once for a block of steps.
"""

import numpy as np

from jaxschro.backend.arrays import add_up, complex_from, contract, namespace
from jaxschro.shapes import Array

_QUARTER_TURN = np.array([[-1.0], [1.0]])
_IS_REAL = np.array([[True], [False]])


def split(values: Array) -> Array:
    """Complex `(..., levels)` to real `(..., 2, levels)`."""
    if (xp := namespace(values)) is np:
        return np.stack([values.real, values.imag], axis=-2)
    # Selecting the part, unlike stacking the two, leaves one loop that vectorises.
    return xp.where(_IS_REAL, values.real[..., None, :], values.imag[..., None, :])


def join(lanes: Array) -> Array:
    return complex_from(lanes[..., 0, :], lanes[..., 1, :])


def times_i(lanes: Array) -> Array:
    return lanes[..., ::-1, :] * _QUARTER_TURN


def before(levels: Array) -> Array:
    """The level at the start of each step. A single lane stands for all times."""
    return levels if levels.shape[-1] == 1 else levels[..., :-1]


def after(levels: Array) -> Array:
    """The level at the end of each step."""
    return levels if levels.shape[-1] == 1 else levels[..., 1:]


def cell_products(weights: Array, left: Array, right: Array) -> Array:
    """Quadrature of `left * right` in each cell: `(cells, points, 2, n)` to `(cells, 2, n)`.

    The sum is written out so that XLA fuses it with the evaluation of its operands, which then
    never reach memory.
    """
    product = left * right
    if namespace(product) is np:
        return contract(weights[:, None], product)[:, 0]
    return add_up(weights[:, q, None, None] * product[:, q] for q in range(weights.shape[1]))


def mode_squares(modes: Array) -> Array:
    """Each cell's squared norm, from coefficients in an orthonormal basis."""
    squares = modes * modes
    if namespace(squares) is np:
        return squares.sum(axis=1)
    return add_up(squares[:, m] for m in range(modes.shape[1]))


def across(lanes: Array, weights: Array) -> Array:
    """Combinations of the time levels: `(..., levels)` times `(levels, n)`."""
    # Cell by cell on the host: BLAS would start threads for one large product, and lose by it.
    leading = (len(lanes), -1) if namespace(lanes) is np and lanes.ndim > 3 else (-1,)
    return (lanes.reshape(*leading, lanes.shape[-1]) @ weights).reshape(*lanes.shape[:-1], -1)


def times(factor: Array, lanes: Array) -> Array:
    """Multiplies by a factor whose axis of parts has length 1 if real, or 2 if complex."""
    if factor.shape[-2] == 1:
        return factor * lanes
    return factor[..., :1, :] * lanes + factor[..., 1:, :] * times_i(lanes)


def as_numbers(factor: Array) -> Array:
    return factor[..., 0, :] if factor.shape[-2] == 1 else join(factor)
