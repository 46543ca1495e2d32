"""A small matrix at each point, as `(surfaces, surfaces, …)`, and its exponential.

A *pair* holds an array and its derivative in the step's length along a first axis. If that axis has
the length 1, no derivative is wanted.
"""

import numpy as np

from jaxschro.backend.arrays import add_at, add_up, namespace, phase_factor, widen
from jaxschro.backend.loops import for_loop
from jaxschro.shapes import Array

_REACH, _TERMS = 0.25, 12  # Up to this norm, so many terms of the series reach the rounding.
_MOST_SQUARINGS = 60
_TINY = 1e-200  # stands for a square of zero, by whose root one may divide


def times(matrix: Array, waves: Array) -> Array:
    """For waves as `(…, surfaces, rows, places)`."""
    if len(matrix) == 1:
        return matrix[0] * waves
    return add_up(matrix[:, j] * waves[..., j : j + 1, :, :] for j in range(len(matrix)))


def turning(angles: Array) -> Array:
    """`exp(-i angles)` for each entry. An angle may be complex."""
    factor = phase_factor(-angles.real)
    return factor * namespace(angles).exp(angles.imag) if angles.dtype.kind == "c" else factor


def exponential(angles: Array) -> Array:
    """`exp(-i angles)` for a pair of matrices, by halving, a series and squaring.

    It needs no eigenvectors, so it serves for losses too, and for surfaces that cross.
    """
    xp, surfaces = namespace(angles), angles.shape[1]
    identity = widen(np.eye(surfaces), angles.ndim - 1)
    mean = add_up(angles[0, j, j] for j in range(surfaces)).real / surfaces
    exponent = -1j * add_at(angles + 0j, 0, -identity * mean)
    largest = xp.max(xp.nan_to_num(abs(exponent[0]).sum(axis=1)), initial=_REACH)
    squarings = xp.minimum(xp.ceil(xp.log2(largest / _REACH)), _MOST_SQUARINGS).astype(int)
    exponent = exponent * 0.5**squarings

    def horner(turn: Array, rest: Array) -> Array:
        return _product(exponent, add_at(rest, 0, identity)) * (1 / (_TERMS - 1 - turn))

    # The identity is left out until the end, since it would round off the small angles.
    rest = for_loop(xp, _TERMS - 1, horner, exponent / _TERMS)
    rest = for_loop(xp, squarings, lambda _, rest: _product(rest, rest) + 2 * rest, rest)
    return add_at(rest, 0, identity) * turning(mean)


def exponential_of_two(angles: Array) -> Array:
    """Likewise in closed form, for two surfaces that lose their mass at the same rate."""
    xp, identity = namespace(angles), widen(np.eye(2), angles.ndim - 1)
    mean = (angles[:, 0, 0] + angles[:, 1, 1]) / 2
    rest = angles - identity * mean[:, None, None]
    # Its square is a multiple of the identity. Here is that, and half its derivative.
    square = (
        rest[0, 0, 0] * rest[:, 0, 0]
        + (rest[0, 0, 1] * rest[:, 1, 0] + rest[:, 0, 1] * rest[0, 1, 0]) / 2
    ).real
    root = xp.sqrt(xp.maximum(square[0], _TINY))
    turn, common = phase_factor(root), turning(mean[0])
    cosine, sinc = turn.real, turn.imag / root
    value = add_at(rest[:1] * (-1j * sinc * common), 0, identity * (cosine * common))
    if len(angles) == 1:
        return value
    rate = identity * (-sinc * square[1]) - 1j * (
        sinc * rest[1] + (cosine - sinc) / root**2 * square[1] * rest[0]
    )
    return xp.concatenate([value, rate * common - 1j * mean[1] * value])


def _product(left: Array, right: Array) -> Array:
    def of(first: Array, second: Array) -> Array:
        terms = (first[:, j, None] * second[:, None, j] for j in range(len(first)))
        return add_up(terms)

    product = of(left[0], right)
    return product if len(left) == 1 else add_at(product, 1, of(left[1], right[:1])[0])
