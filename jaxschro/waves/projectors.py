"""The pointwise projectors onto the adiabatic surfaces, and pieces on which a Gauss rule sees them.

A Hermitian matrix is held as its upper triangle, along a first axis in the order of
`np.triu_indices`. Samples are `(points, pieces)`.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from math import isqrt
from typing import Any, NamedTuple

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
NOISE = 16 * UNIT_ROUNDOFF  # of a matrix's norm: what diagonalising it and summing may lose
_WRONG = 1e-12  # likewise: no rounding explains such a loss
_EMPTY = 0.1  # of the mass that a piece may miscount; one that holds less is not examined
_MOST_PIECES = 1_000_000  # that refining may add to one rule; beyond them the bar grows instead
_AT_ONCE = 2000  # pieces, so that their samples stay in the cache

# The matrix, its projectors, their doubts, and those doubts that finer pieces can lessen.
_Examined = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class RulePieces(NamedTuple):
    """Some of a rule's pieces."""

    left: np.ndarray
    widths: np.ndarray
    owners: np.ndarray  # the potential that each belongs to, in ascending order
    matrix: np.ndarray  # (triangle, points, pieces), at the Gauss points
    projectors: np.ndarray  # likewise, with a first axis of levels
    doubts: np.ndarray  # (levels, pieces): the part of the mass that may be miscounted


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
    shares: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Iterator[RulePieces]:
    """A rule for each projector times a polynomial of degree `2 * (points - 3)` between `cuts`.

    The `values` may be arrays over several potentials, each of which gets its own pieces. `shares`
    bounds the density near some places and for these potentials, in units of the mass that one
    piece may miscount.
    """
    potentials, slack = np.broadcast(0, *values.values()).size, SAME_PLACE * abs(cuts).max()
    every_left, every_right = (np.tile(ends, potentials) for ends in (cuts[:-1], cuts[1:]))
    every_owner, spare = np.repeat(np.arange(potentials), cuts.size - 1), _MOST_PIECES
    while every_left.size:
        masses = (every_right - every_left) * shares(every_left, every_owner)
        is_coarse = np.zeros(masses.size, bool)
        for examine, chosen in ((_guessed, masses <= _EMPTY), (_examined, masses > _EMPTY)):
            for some in _in_parts(np.flatnonzero(chosen)):
                left, right, owners = every_left[some], every_right[some], every_owner[some]
                given = values_of(values, owners) | {"x": _probes(left, right, points, slack)}
                matrix, projectors, doubts, curable = examine(splitting, given)
                coarse = (curable * masses[some] > 1).any(axis=0) & (right - left > 4 * slack)
                is_coarse[some] = coarse & (spare > 0)
                spare -= 2 * coarse.sum()
                if (kept := np.flatnonzero(~is_coarse[some])).size:
                    places = left[kept], (right - left)[kept], owners[kept]
                    matrix, projectors = matrix[:, :points, kept], projectors[:, :, :points, kept]
                    yield RulePieces(*places, matrix, projectors, doubts[:, kept])
        left, right = every_left[is_coarse], every_right[is_coarse]
        middles, every_owner = (left + right) / 2, np.repeat(every_owner[is_coarse], 2)
        every_left, every_right = np.ravel([left, middles], "F"), np.ravel([middles, right], "F")


def values_of(values: Values, owners: np.ndarray) -> dict[str, Any]:
    """For each piece, the values of its potential."""
    return {
        name: np.take(value, owners) if np.ndim(value) else value for name, value in values.items()
    }


def _in_parts(indices: np.ndarray) -> Iterator[np.ndarray]:
    return (indices[first : first + _AT_ONCE] for first in range(0, indices.size, _AT_ONCE))


def _probes(left: np.ndarray, right: np.ndarray, points: int, slack: float) -> np.ndarray:
    """The Gauss points, and then the ends. Those lie just within, since the potential may jump."""
    x = left + (right - left) * gauss_rule(points)[0][:, None]
    inset = np.minimum(slack, x[0] - left)
    return np.vstack([x, left + inset, right - inset])


def _sampled(splitting: list[Formula], values: Mapping[str, Any]) -> np.ndarray:
    return np.stack([entry.sample(values, values["x"], values["t"]) for entry in splitting])


def _guessed(splitting: list[Formula], values: Mapping[str, Any]) -> _Examined:
    """For pieces with so little mass that all of it may be in doubt."""
    matrix = _sampled(splitting, values)
    levels, projectors = diagonalised(matrix[:, :1])
    doubts = np.ones_like(levels[:, 0])
    return matrix, np.broadcast_to(projectors, (len(levels), *matrix.shape)), doubts, 0 * doubts


def _examined(splitting: list[Formula], values: Mapping[str, Any]) -> _Examined:
    """A piece is wild for a level if the matrix varies on it by nearly the gap beside that level.

    The projector may then turn between the samples, so all of the mass there is in doubt.
    """
    matrix, points = _sampled(splitting, values), len(values["x"]) - 2
    levels, projectors = diagonalised(matrix)
    middle = points // 2

    def largest_norm(triangle: np.ndarray) -> np.ndarray:
        squares = np.tensordot(multiplicities(len(levels)), (triangle * triangle.conj()).real, 1)
        return np.sqrt(squares.max(axis=-2))

    outer = {**values, "x": values["x"][[0, points - 1]]}
    errors = [with_rounding(entry, outer)[1] + np.zeros_like(outer["x"]) for entry in splitting]
    central = matrix[:, middle, None]
    rounding = largest_norm(np.stack(errors)) + NOISE * largest_norm(central)
    variation = largest_norm(matrix - central)
    gaps = gaps_of(levels[:, middle])
    felt = _felt(matrix - central, levels[:, middle], projectors[:, :, middle], gaps, variation)
    is_tame = felt + rounding < _WELL_BELOW * gaps
    misfits = largest_norm(_misfit_table(points) @ projectors.swapaxes(0, 1))
    noise = np.divide(_MARGIN * rounding, gaps, out=np.ones_like(gaps), where=is_tame) + NOISE
    doubts = np.where(is_tame, np.minimum(_MARGIN * misfits + noise, 1), 1)
    steps = np.diff(levels, axis=0, prepend=-np.inf, append=np.inf).max(axis=1)
    is_parted = ~(_WELL_BELOW * np.minimum(steps[:-1], steps[1:]) <= rounding)
    is_curable = np.where(is_tame, misfits > noise, is_parted & ~(variation <= rounding))
    return matrix, projectors, doubts, doubts * is_curable


def _felt(
    change: np.ndarray,
    levels: np.ndarray,
    projectors: np.ndarray,
    gaps: np.ndarray,
    variation: np.ndarray,
) -> np.ndarray:
    """The norm of the matrix's `change` as each level feels it. `variation` is its plain norm.

    A change that couples to a distant level moves two close ones only at second order. So each
    level's part is weighted by the root of the gap over its distance, as in the resolvent.
    """
    if len(levels) <= 2:
        return variation
    distances = np.maximum(abs(levels[:, None] - levels), gaps[:, None])
    nearness = np.divide(gaps[:, None], distances, out=np.ones_like(distances), where=distances > 0)
    weights = np.einsum("ijp,jpab->ipab", np.sqrt(nearness), full(projectors.swapaxes(0, 1)))
    weighted = weights[:, None] @ full(change) @ weights[:, None]
    return np.linalg.norm(weighted, axis=(-2, -1)).max(axis=1)


def gaps_of(levels: np.ndarray) -> np.ndarray:
    """The distance of each level from its nearer neighbour."""
    steps = np.diff(levels, axis=0, prepend=-np.inf, append=np.inf)
    return np.minimum(steps[:-1], steps[1:])


def full(triangle: np.ndarray) -> np.ndarray:
    """The Hermitian matrices, along two last axes."""
    surfaces = isqrt(2 * len(triangle))
    rows, columns = np.triu_indices(surfaces)
    matrices = np.zeros((*triangle.shape[1:], surfaces, surfaces), triangle.dtype)
    matrices[..., columns, rows] = np.moveaxis(triangle, 0, -1).conj()
    matrices[..., rows, columns] = np.moveaxis(triangle, 0, -1)
    return matrices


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


def diagonalised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    levels, vectors = np.linalg.eigh(full(matrix), "U")
    vectors = np.moveaxis(vectors, (-1, -2), (0, 1))
    levels, projectors = np.moveaxis(levels, -1, 0), vectors[:, rows] * vectors[:, columns].conj()
    of_identity = abs(projectors.sum(axis=0).T - (rows == columns)).max(initial=0)
    of_matrix = abs((levels[:, None] * projectors).sum(axis=0) - matrix).max(axis=0)
    is_close = of_matrix <= _WRONG * abs(matrix).max(axis=0) + np.finfo(float).tiny
    if not (of_identity <= _WRONG and is_close.all() and (np.diff(levels, axis=0) >= 0).all()):
        raise np.linalg.LinAlgError("the linear algebra library diagonalised a matrix wrongly")
    return levels, projectors
