"""Gauss rules that are refined until they see a weight, and that say what they still miss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxschro.space.grid import Grid, legendre_table, make_grid

# With 16 points the rule is exact for the weight's interpolant times the square of any spline.
_POINTS = 16
# The interpolant's last modes stand for those that it lacks. If the weight is not resolved they
# hold a quarter of its square, so the margin is twice the root of 4.
_TAIL, _MARGIN = 4, 4.0
_PARTS = 4  # a piece that is too coarse is cut into this many
_MOST_PIECES = 200_000  # limits the memory of a rule
_NOISE = 1e-6  # a misfit below this part of the weight that no longer falls is rounding

Function = Callable[[np.ndarray], np.ndarray]


class Rule(NamedTuple):
    """A quadrature grid with a weight on it."""

    grid: Grid
    samples: np.ndarray  # of the weight, at the grid's points
    misfits: np.ndarray  # on each piece, the L² distance of the weight from its interpolant


def rule_for(weight: Function, cuts: np.ndarray, size: Function, accuracy: float) -> Rule:
    """A rule for the integral of `weight` times a function that is a polynomial between `cuts`.

    `size` is roughly that function's modulus. The rule aims at `accuracy` times the integral of
    the product's modulus. It stops short if the weight is too fast, as its misfits then show.
    The weight may have a first axis of rows, and the rule then serves them all.
    """
    previous: Any = np.inf
    while True:
        grid = make_grid(cuts, _POINTS)
        samples, widths = weight(np.asarray(grid.x)), np.asarray(grid.widths)
        tails = abs(samples @ legendre_table(_POINTS)[-_TAIL:].T) ** 2
        rule = Rule(grid, samples, _MARGIN * np.sqrt(widths * tails.sum(axis=-1)))
        sizes = size(np.asarray(grid.x[:, _POINTS // 2]))
        errors = rule.misfits * np.sqrt(widths) * sizes
        scale, total = (grid.weights * abs(samples)).sum(axis=-1) @ sizes, errors.sum(axis=-1)
        is_noise = (previous / 2 < total) & (total < _NOISE * scale)
        goes_on = (total > accuracy * scale) & ~is_noise
        coarse = goes_on[..., None] & (errors > accuracy * scale[..., None] / widths.size)
        coarse = coarse.reshape(-1, widths.size).any(axis=0)
        if not goes_on.any() or cuts.size + (_PARTS - 1) * coarse.sum() > _MOST_PIECES:
            return rule
        inner = cuts[:-1][coarse, None] + widths[coarse, None] * np.arange(1, _PARTS) / _PARTS
        finer, previous = np.union1d(cuts, inner), total
        if finer.size == cuts.size:
            return rule
        cuts = finer


def integral(function: Function, cuts: np.ndarray, accuracy: float) -> tuple[Any, Any]:
    """Returns the integral of a real function, and a bound on its error."""
    rule = rule_for(function, cuts, np.ones_like, accuracy)
    error = rule.misfits @ np.sqrt(rule.grid.widths)
    return np.sum(rule.grid.weights * rule.samples, axis=(-2, -1)), error
