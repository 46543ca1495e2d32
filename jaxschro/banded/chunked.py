"""LDLᵀ solves of one right-hand side, cut into chunks that serve as SIMD lanes.

A row loop on one vector waits for each row before it can start the next. Here every chunk runs
its recurrence from zero, side by side; a short loop then passes the chunks' end values along,
and their known responses are added. The responses cost a few solves, so this pays when one
matrix is solved many times.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxschro.backend.arrays import add_up, pad_rows
from jaxschro.banded import sequential
from jaxschro.banded.layout import ChunkedLayout
from jaxschro.shapes import Array, Band


class ChunkedRecurrence(eqx.Module):
    weights: Array  # (length, width, chunks)
    responses: Array  # (width, length, chunks): to each value that enters a chunk
    passed_on: Array  # (chunks, width, width): the part of the responses that leaves it
    reverse: bool = eqx.field(static=True)

    def solve(self, rhs: Array) -> Array:
        width = self.weights.shape[1]
        local = sequential.recurrence(self.weights, rhs, reverse=self.reverse)
        leaving = _leaving(local, width, self.reverse)
        entering = _hand_over(self.passed_on, leaving.T, reverse=self.reverse).T
        return add_up([local, *(self.responses[d] * entering[d] for d in range(width))])


class ChunkedFactors(eqx.Module):
    forward: ChunkedRecurrence
    backward: ChunkedRecurrence
    inverse_pivots: Array

    def solve(self, rhs: Array) -> Array:
        return self.backward.solve(self.inverse_pivots * self.forward.solve(rhs))


def factor(band: Band, layout: ChunkedLayout) -> ChunkedFactors:
    factors = sequential.factor(band)
    return ChunkedFactors(
        _prepare(layout.arrange(factors.lower), reverse=False),
        _prepare(layout.arrange(factors.upper), reverse=True),
        layout.arrange(factors.inverse_pivots),
    )


def _leaving(values: Array, width: int, reverse: bool) -> Array:
    """The last rows that the recurrence reaches, the very last one first."""
    return values[:width] if reverse else values[::-1][:width]


def _prepare(weights: Array, *, reverse: bool) -> ChunkedRecurrence:
    length, width, _ = weights.shape
    # Row n, counted from the entrance, meets entering value d through its weight n + d.
    entrance = _leaving(weights, width, not reverse)
    drive: Array = jnp.stack([pad_rows(-entrance[n, n:], 0, n) for n in range(width)])
    drive = pad_rows(drive, 0, length - width)
    drive = drive[::-1] if reverse else drive
    responses = sequential.recurrence(weights[:, :, None], drive, reverse=reverse)
    passed_on = jnp.moveaxis(_leaving(responses, width, reverse), -1, 0)
    return ChunkedRecurrence(weights, responses.swapaxes(0, 1), passed_on, reverse)


def _hand_over(passed_on: Array, leaving: Array, *, reverse: bool) -> Array:
    def cross(entering: Array, chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, local = chunk
        terms = (matrix[:, d] * entering[d] for d in range(entering.shape[0]))
        return add_up([local, *terms]), entering

    nothing: Array = jnp.zeros_like(leaving[0])
    return lax.scan(cross, nothing, (passed_on, leaving), reverse=reverse)[1]
