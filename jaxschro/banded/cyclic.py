"""Block cyclic reduction: a factorisation and solve of depth log(rows), for accelerators.

A band of half-width `w` is block tridiagonal in `w × w` blocks. Each level eliminates every
second block. Schur complements keep the symmetry and the definite real part, so nothing pivots.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxschro.backend.arrays import add_up, pad_rows, shift_rows, widen
from jaxschro.banded.sequential import reciprocal
from jaxschro.shapes import Array, Band


class Reduction(eqx.Module):
    """One level: each odd block's inverse, times its couplings to the left and to the right."""

    inverse: Array
    left: Array
    right: Array


class CyclicFactors(eqx.Module):
    levels: tuple[Reduction, ...]
    last_inverse: Array

    def solve(self, rhs: Array) -> Array:
        rows, width = rhs.shape[0], self.last_inverse.shape[1]
        blocks = pad_rows(rhs, 0, -rows % width).reshape(-1, width, 1, *rhs.shape[1:])
        return self._solve_from(0, blocks).reshape(-1, *rhs.shape[1:])[:rows]

    def _solve_from(self, depth: int, rhs: Array) -> Array:
        if depth == len(self.levels):
            return _product(self.last_inverse, rhs)
        level = self.levels[depth]
        even, odd = _halves(rhs)
        from_left = shift_rows(_product(_transposed(level.right), odd), 1)
        reduced = even - _product(_transposed(level.left), odd) - from_left
        even = self._solve_from(depth + 1, reduced)
        odd = (
            _product(level.inverse, odd)
            - _product(level.left, even)
            - _product(level.right, shift_rows(even, -1))
        )
        return jnp.stack([even, odd], axis=1).reshape(-1, *rhs.shape[1:])[: rhs.shape[0]]


def factor(band: Band) -> CyclicFactors:
    diagonal, below = _blocks(band)
    levels = []
    while diagonal.shape[0] > 1:
        count = diagonal.shape[0]
        even, odd = _halves(diagonal)
        if count % 2:
            is_padding = np.arange(odd.shape[0]) == count // 2
            odd += widen(is_padding[:, None, None] * np.eye(odd.shape[1]), odd.ndim)
        below_even, to_left = _halves(below)
        from_right = shift_rows(below_even, -1)
        inverse = invert(odd)
        left, right = _product(inverse, to_left), _product(inverse, _transposed(from_right))
        levels.append(Reduction(inverse, left, right))
        diagonal = even - _product(_transposed(to_left), left)
        diagonal -= shift_rows(_product(from_right, right), 1)
        below = shift_rows(-_product(from_right, left), 1)
    return CyclicFactors(tuple(levels), invert(diagonal))


def _blocks(band: Band) -> tuple[Array, Array]:
    """The diagonal blocks and those below them, as `(blocks, w, w, *lanes)`."""
    width, rows = band.shape[0] - 1, band.shape[1]
    by_row = pad_rows(jnp.moveaxis(band, 0, 1), 0, -rows % width)
    is_padding = np.outer(np.arange(by_row.shape[0]) >= rows, np.arange(width + 1) == 0)
    by_row = (by_row + widen(is_padding, by_row.ndim)).reshape(-1, width, *by_row.shape[1:])
    i, j = np.indices((width, width))
    diagonal = by_row[:, np.maximum(i, j), abs(i - j)]
    below = by_row[:, i, np.minimum(width + i - j, width)]
    return diagonal, below * widen((j >= i)[None], below.ndim)


def _halves(blocks: Array) -> tuple[Array, Array]:
    pairs = pad_rows(blocks, 0, blocks.shape[0] % 2).reshape(-1, 2, *blocks.shape[1:])
    return pairs[:, 0], pairs[:, 1]


def _transposed(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2)


@jax.jit  # so that each shape is traced once
def _product(left: Array, right: Array) -> Array:
    left = widen(left, right.ndim)
    return add_up(left[:, :, j, None] * right[:, None, j] for j in range(left.shape[2]))


def invert(blocks: Array) -> Array:
    """Gauss-Jordan elimination in place, on all blocks at once."""
    width = blocks.shape[1]
    for p in range(width):
        in_row = widen((np.arange(width) == p)[None], blocks.ndim)
        in_column = _transposed(in_row)
        scale = reciprocal(blocks[:, p, None, p, None])
        pivot_row = jnp.where(in_column, 1, blocks[:, p, None]) * scale
        others = jnp.where(in_column, 0, blocks) - blocks[:, :, p, None] * pivot_row
        blocks = jnp.where(in_row, pivot_row, others)
    return blocks
