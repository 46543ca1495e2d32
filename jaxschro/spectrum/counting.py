"""An upper bound on the number of levels below an energy, which needs no spline space.

On each piece the operator `-α ∂² + g` is replaced by a lower one with constant coefficients, whose
levels are counted exactly (Sturm; Wittrick and Williams). `docs/bound.md` derives it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxschro.space.grid import gauss_rule, make_grid

_POINTS = 8
_MARGIN = 1.5  # on the largest antiderivative that the points show
_LOWEST_MARGIN = 0.5  # of the way up to their median, by which g may lie below its samples
_MOST_PIECES = 400_000
_DEEP = 12.0  # so many e-folds inside a barrier, no low state feels the potential's details
_SHORTEST = 1e-13  # of the largest coordinate


class Census(NamedTuple):
    """What the count found."""

    levels: int | None  # no more lie below the energy; None if the pieces ran out first
    nodes: np.ndarray
    wavenumbers: np.ndarray  # on each piece; zero where the energy lies below the potential


def count_levels(
    g: Callable[[np.ndarray], np.ndarray],
    alpha: float,
    cuts: np.ndarray,
    energy: float,
    *,
    expected: int,
    slack: float,
    periodic: bool,
) -> Census:
    """Refines the tame pieces between `cuts` until no more than `expected` levels are counted.

    It also ends once the lower operator is within `slack` of the true one, since the levels that
    it still counts are then real.
    """
    while True:
        grid = make_grid(cuts, _POINTS)
        widths, samples = np.asarray(grid.widths), g(np.asarray(grid.x)) - energy
        stiffness, lowered, loss = _lower_operator(samples, widths, alpha, slack)
        levels = _negative_levels(stiffness, lowered, widths, periodic)
        wavenumbers = np.sqrt(np.maximum(-samples.min(axis=1), 0) / alpha)
        is_deep = _depths(lowered / alpha, widths, periodic) > _DEEP
        coarse = (loss > slack) & ~is_deep & (widths > _SHORTEST * abs(cuts).max())
        if levels <= expected or not coarse.any():
            return Census(levels, cuts, wavenumbers)
        if cuts.size + coarse.sum() > _MOST_PIECES:
            return Census(None, cuts, wavenumbers)
        cuts = np.union1d(cuts, (cuts[:-1] + widths / 2)[coarse])


def _lower_operator(
    samples: np.ndarray, widths: np.ndarray, alpha: float, slack: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its two coefficients on each piece, and about how far it lowers a level that lives there.

    Either `g` is replaced by its least value, or by its mean. The mean costs `δ α |u'|²` and
    `G² |u|² / (δ α)` for any δ, where `G` is the antiderivative of the difference.
    """
    weights = gauss_rule(_POINTS)[1]
    mean = samples @ weights
    lowest = samples.min(axis=1)
    least = lowest - _LOWEST_MARGIN * (np.median(samples, axis=1) - lowest)
    antiderivative = _MARGIN * widths * (abs(samples - mean[:, None]) @ weights) / 2
    kinetic = abs(mean) + slack
    share = np.clip(antiderivative / np.sqrt(alpha * kinetic), 1e-300, 0.5)
    drop = antiderivative**2 / (share * alpha)
    loss = drop + share * kinetic
    takes_mean = loss < mean - least
    return (
        alpha * (1 - share * takes_mean),
        np.where(takes_mean, mean - drop, least),
        np.minimum(loss, mean - least),
    )


def _negative_levels(
    stiffness: np.ndarray, potential: np.ndarray, widths: np.ndarray, periodic: bool
) -> int:
    """Counts those of each piece between walls, and those of the matrix that joins the pieces."""
    angle = np.maximum(widths * np.sqrt(abs(potential) / stiffness), 1e-100)
    is_allowed, scale = potential < 0, stiffness / widths * angle
    with np.errstate(over="ignore"):
        at_ends = scale / np.where(is_allowed, np.tan(angle), np.tanh(angle))
        coupling = -scale / np.where(is_allowed, np.sin(angle), np.sinh(angle))
    diagonal, beside = at_ends[:-1] + at_ends[1:], coupling[1:-1]
    count = int(np.floor(angle[is_allowed] / np.pi).sum())
    # Only the count matters, so the bisection is told to stop at once.
    reach = 4 * float(abs(diagonal).max() + abs(beside).max())
    count += linalg.eigvalsh_tridiagonal(diagonal, beside, "v", (-reach, 0), tol=reach).size
    if not periodic:
        return count
    seam = np.zeros(diagonal.size)
    seam[[0, -1]] = coupling[[0, -1]]
    band = np.stack([np.append(0, beside), diagonal, np.append(beside, 0)])
    return count + int(at_ends[0] + at_ends[-1] < seam @ linalg.solve_banded((1, 1), band, seam))


def _depths(squares: np.ndarray, widths: np.ndarray, periodic: bool) -> np.ndarray:
    """The e-folds by which a state decays from the nearest allowed piece to each piece."""
    decay, is_allowed = widths * np.sqrt(np.maximum(squares, 0)), squares < 0

    def from_the_left(decay: np.ndarray, is_allowed: np.ndarray) -> np.ndarray:
        total = np.cumsum(decay) - decay
        at_allowed = np.where(is_allowed, total, 0 if periodic else -np.inf)
        return total - np.maximum.accumulate(at_allowed)

    return np.minimum(
        from_the_left(decay, is_allowed), from_the_left(decay[::-1], is_allowed[::-1])[::-1]
    )
