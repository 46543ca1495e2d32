"""How a solver wants its vectors laid out. A run of steps stays in that layout throughout."""

from dataclasses import dataclass

from jaxschro.backend.arrays import namespace, pad_rows
from jaxschro.banded.product import apply_diagonals, diagonals, multiply
from jaxschro.shapes import Array, Band


@dataclass(frozen=True)
class PlainLayout:
    """The plain layout, in which vectors and bands keep their own shapes."""

    def arrange(self, array: Array) -> Array:
        return array

    def restore(self, array: Array) -> Array:
        return array

    def matrix(self, band: Band) -> Array:
        return band

    def multiply(self, matrix: Array, vector: Array) -> Array:
        return multiply(matrix, vector)


@dataclass(frozen=True)
class ChunkedLayout:
    """`(rows, ...)` cut into consecutive chunks, side by side: `(length, ..., chunks)`."""

    rows: int
    chunks: int
    length: int

    def arrange(self, array: Array) -> Array:
        padded = pad_rows(array, 0, self.chunks * self.length - self.rows)
        return namespace(padded).moveaxis(padded.reshape(self.chunks, -1, *array.shape[1:]), 0, -1)

    def restore(self, array: Array) -> Array:
        return namespace(array).moveaxis(array, -1, 0).reshape(-1, *array.shape[1:-1])[: self.rows]

    def matrix(self, band: Band) -> Array:
        return namespace(band).stack([self.arrange(diagonal) for diagonal in diagonals(band)])

    def multiply(self, matrix: Array, vector: Array) -> Array:
        # What wraps around from the far end meets only zeros of the matrix.
        xp, width = namespace(matrix, vector), matrix.shape[0] // 2
        above, below = xp.roll(vector[-width:], 1, -1), xp.roll(vector[:width], -1, -1)
        return apply_diagonals(list(matrix), xp.concatenate([above, vector, below]))
