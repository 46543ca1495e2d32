"""The pointwise projectors onto the adiabatic surfaces, and pieces on which a Gauss rule sees them.

A Hermitian matrix is held as its upper triangle, along a first axis in the order of
`np.triu_indices`. Samples are `(pieces, points, potentials)`, so one rule serves many potentials.
"""

from collections.abc import Callable, Iterator
from functools import cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.features.survey import SAME_PLACE
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.formulas.tree import apply, as_node
from jaxschro.problem.problem import Problem
from jaxschro.shapes import Values
from jaxschro.space.grid import gauss_rule, legendre_table, legendre_values

# A matrix that stays within this part of a gap leaves over half of that gap open (Weyl).
_WELL_BELOW = 0.25
# A rule errs by twice the distance from a polynomial, and samples may show only half of that.
_MARGIN = 4.0
_NOISE = 16 * UNIT_ROUNDOFF  # of a matrix's norm: what diagonalising it and summing may lose
_EMPTY = 0.1  # of the mass that a piece may miscount; one that holds less is not examined
_MOST_SAMPLES = 20_000_000  # that refining may add to one rule; beyond them the bar grows instead
_AT_ONCE = 40_000  # samples, so that they stay in the cache


class Pieces(NamedTuple):
    """Some of a rule's pieces."""

    left: np.ndarray
    widths: np.ndarray
    matrix: np.ndarray  # (triangle, pieces, points, potentials), at the Gauss points
    projectors: np.ndarray  # likewise, with a first axis of levels
    doubts: np.ndarray  # (levels, pieces, potentials): the part of the mass that may be miscounted


def splitting_of(problem: Problem) -> list[Formula]:
    """The Hermitian part of the potential less its first entry, which turns no eigenvector."""
    entries = problem.entries
    trees = {place: entry.tree({}) for place, entry in entries.items()}

    def part(i: int, j: int) -> Formula:
        if i == j and entries[i, i] == entries[0, 0]:
            return Formula(as_node(0))  # Equal surfaces differ by no rounding.
        if i == j:
            return Formula(apply("real", trees[i, i]) - apply("real", trees[0, 0]))
        return Formula((trees[i, j] + apply("conj", trees[j, i])) * 0.5)

    return [part(i, j) for i, j in np.transpose(np.triu_indices(problem.surfaces)).tolist()]


def multiplicities(surfaces: int) -> np.ndarray:
    """How often each entry of the triangle stands in the matrix."""
    return np.where(np.equal(*np.triu_indices(surfaces)), 1.0, 2.0)


def pieces_of(
    splitting: list[Formula],
    values: Values,
    cuts: np.ndarray,
    points: int,
    shares: Callable[[np.ndarray], np.ndarray],
) -> Iterator[Pieces]:
    """A rule for each projector times a polynomial of degree `2 * (points - 3)` between `cuts`.

    The `values` may have an axis of potentials. `shares` gives the density near some places, as
    `(places, potentials)`, in units of the mass that one piece may miscount.
    """
    potentials = np.broadcast(0, *values.values()).size
    slack, each = SAME_PLACE * abs(cuts).max(), potentials * (points + 2)
    every, spare = np.column_stack([cuts[:-1], cuts[1:]]), _MOST_SAMPLES // each
    while every.size:
        masses, finer = np.diff(every) * shares(every.mean(axis=1)), []
        holds_mass = masses.max(axis=1) > _EMPTY
        for is_needed in (False, True):
            chosen, count = np.flatnonzero(holds_mass == is_needed), max(1, _AT_ONCE // each)
            for some in (chosen[first : first + count] for first in range(0, chosen.size, count)):
                left, right = every[some].T
                x = _probes(left, right, points, slack)
                examine = _examined if is_needed else _guessed
                matrix, projectors, doubts, curable = examine(splitting, values, x, potentials)
                coarse = (curable * masses[some] > 1).any(axis=(0, 2))
                coarse &= (right - left > 4 * slack) & (spare > 0)
                spare -= 2 * coarse.sum()
                finer.append(every[some[coarse]])
                if (kept := np.flatnonzero(~coarse)).size:
                    yield Pieces(
                        left[kept],
                        (right - left)[kept],
                        matrix[:, kept, :points],
                        projectors[:, :, kept, :points],
                        doubts[:, kept],
                    )
        left, right = np.concatenate(finer).T
        every = np.column_stack([left, (left + right) / 2, (left + right) / 2, right]).reshape(
            -1, 2
        )


def _probes(left: np.ndarray, right: np.ndarray, points: int, slack: float) -> np.ndarray:
    """The Gauss points, and then the ends. Those lie just within, since the potential may jump."""
    x = left[:, None] + (right - left)[:, None] * gauss_rule(points)[0]
    inset = np.minimum(slack, x[:, 0] - left)
    return np.column_stack([x, left + inset, right - inset])[..., None]


def _sampled(
    splitting: list[Formula], values: Values, x: np.ndarray, potentials: int
) -> np.ndarray:
    samples = [entry.evaluate(np, {**values, "x": x}) for entry in splitting]
    return np.stack([np.broadcast_to(entry, (*x.shape[:2], potentials)) for entry in samples])


def _guessed(
    splitting: list[Formula], values: Values, x: np.ndarray, potentials: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Like `_examined`, for pieces with so little mass that all of it may be in doubt."""
    matrix = _sampled(splitting, values, x, potentials)
    levels, projectors = _diagonalised(matrix[:, :, x.shape[1] // 2 - 1, None])
    doubts = np.ones_like(levels[:, :, 0])
    return matrix, np.broadcast_to(projectors, (len(levels), *matrix.shape)), doubts, 0 * doubts


def _examined(
    splitting: list[Formula], values: Values, x: np.ndarray, potentials: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The matrix, its projectors, their doubts, and those doubts that finer pieces can lessen.

    A piece is wild for a level if the matrix varies on it by nearly as much as the gap beside that
    level. The projector may then turn between the samples, so all of the mass there is in doubt.
    """
    matrix, points = _sampled(splitting, values, x, potentials), x.shape[1] - 2
    (levels, projectors), middle = _diagonalised(matrix), points // 2

    def norm(triangle: np.ndarray) -> np.ndarray:
        return np.sqrt(np.tensordot(multiplicities(len(levels)), abs(triangle) ** 2, 1))

    outer = {**values, "x": x[:, [0, points - 1]]}
    errors = [with_rounding(entry, outer)[1] + np.zeros_like(outer["x"]) for entry in splitting]
    rounding = norm(np.stack(np.broadcast_arrays(*errors))).max(axis=1)
    rounding = rounding + _NOISE * norm(matrix[:, :, middle])
    variation = norm(matrix - matrix[:, :, middle, None]).max(axis=1)
    steps = np.diff(levels[:, :, middle], axis=0, prepend=-np.inf, append=np.inf)
    gaps = np.minimum(steps[:-1], steps[1:])
    is_tame = variation + rounding < _WELL_BELOW * gaps
    misfits = norm(np.moveaxis(_misfit_table(points) @ projectors, 1, 0)).max(axis=2)
    noise = np.divide(_MARGIN * rounding, gaps, out=np.ones_like(gaps), where=is_tame) + _NOISE
    doubts = np.where(is_tame, np.minimum(_MARGIN * misfits + noise, 1), 1)
    is_curable = np.where(is_tame, misfits > noise, ~(variation <= rounding))
    return matrix, projectors, doubts, doubts * is_curable


@cache
def _misfit_table(points: int) -> np.ndarray:
    """From samples at the Gauss points and the ends, to what a fit without two modes leaves.

    These are the largest values of those two modes, and the differences at the ends.
    """
    modes, at_ends = legendre_table(points), legendre_values(np.array([0.0, 1.0]), points)
    return np.block(
        [
            [at_ends[1, -2:, None] * modes[-2:], np.zeros((2, 2))],
            [at_ends[:, :-2] @ modes[:-2], -np.eye(2)],
        ]
    )


def _diagonalised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels, lowest first, and their projectors."""
    surfaces, matrix = isqrt(2 * len(matrix)), np.where(np.isfinite(matrix), matrix, 0)
    if surfaces == 2:  # The closed form is many times faster. The first entry is zero.
        half, coupling = matrix[2].real / 2, matrix[1]
        radius = np.sqrt(half**2 + abs(coupling) ** 2)
        # Where the levels touch, the surfaces stand for them. Squares that underflow count so too.
        is_apart = radius > np.sqrt(np.finfo(float).tiny / UNIT_ROUNDOFF)
        radius = radius * is_apart
        scale = np.divide(0.5, radius, out=np.zeros_like(radius), where=is_apart)
        tilt, mixing = np.where(is_apart, half * scale, 0.5), coupling * scale
        first, second = 0.5 + tilt, 0.5 - tilt
        projectors = np.array([[first, -mixing, second], [second, mixing, first]])
        return np.stack([half - radius, half + radius]), projectors
    rows, columns = np.triu_indices(surfaces)
    full = np.zeros((*matrix.shape[1:], surfaces, surfaces), matrix.dtype)
    full[..., rows, columns] = np.moveaxis(matrix, 0, -1)
    levels, vectors = np.linalg.eigh(full, "U")
    vectors = np.moveaxis(vectors, (-1, -2), (0, 1))
    return np.moveaxis(levels, -1, 0), vectors[:, rows] * vectors[:, columns].conj()
