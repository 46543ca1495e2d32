"""How large the coefficients of a family's terms are, over its rows and over time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.rounding import with_rounding
from jaxschro.problem.rows import in_tiles
from jaxschro.solvers.modes.families.terms import PotentialTerm, coefficients_of
from jaxschro.space.grid import make_grid

_MOST_SAMPLED_PIECES = 500  # of time, on which the coefficients' means and sizes are taken
_ROWS_AT_ONCE = 128  # whose samples are held together


class Statistics(NamedTuple):
    """The means and the sizes of the terms' coefficients."""

    means: np.ndarray  # (terms,), real, over rows and time; zero for a coupling
    amplitudes: np.ndarray  # (terms,): how far they stray from those
    is_real: np.ndarray  # (terms,)
    sizes: np.ndarray  # (terms, rows): the mean modulus over time
    errors: np.ndarray  # (terms, rows): likewise, of their rounding


def statistics_of(
    terms: Sequence[PotentialTerm],
    values_of: Callable[[np.ndarray], dict[str, np.ndarray]],
    ends: np.ndarray,
    time_cuts: np.ndarray | None,
) -> Statistics:
    """`values_of` takes the numbers of some rows. Only a drive has `time_cuts`."""
    if time_cuts is None:
        grid = make_grid(np.array([0, ends.max()]), 1)
    else:
        stride = 1 + time_cuts.size // _MOST_SAMPLED_PIECES
        thinned = np.union1d(time_cuts[::stride], time_cuts[-1:])
        # A short row needs samples of its own.
        octaves = np.unique(np.floor(np.log2(ends)))
        grid = make_grid(np.union1d(thinned, 2**octaves), 3)
    t, parts = np.ravel(grid.x)[:, None], []
    for rows in in_tiles(np.arange(ends.size), _ROWS_AT_ONCE):
        weights = np.ravel(grid.weights)[:, None] * ((t <= ends[rows]) | (time_cuts is None))
        weights /= weights.sum(axis=0)
        values, times = values_of(rows), np.minimum(t, ends[rows])
        a = np.nan_to_num(coefficients_of(terms, values, times), posinf=0, neginf=0)
        found = (with_rounding(term.coefficient, values | {"t": times})[1] for term in terms)
        errors = np.stack([np.broadcast_to(error, a.shape[1:]) for error in found])
        extremes = a.real.min(axis=1), a.real.max(axis=1), abs(a.imag).max(axis=1)
        averages = ((weights * samples).sum(axis=1) for samples in (a.real, abs(a), errors))
        parts.append([*averages, *extremes])
    means, sizes, errors, lows, highs, imaginary = np.concatenate(parts, axis=2)
    is_constant = lows.min(axis=1) == highs.max(axis=1)
    means = np.where(is_constant, lows[:, 0], np.median(means, axis=1))
    means *= [not term.is_coupling for term in terms]
    reach = np.maximum(highs.max(axis=1) - means, means - lows.min(axis=1))
    amplitudes = np.hypot(reach, imaginary.max(axis=1))
    # The samples could miss an imaginary part that lasts only briefly.
    may_turn = [a.is_complex and "t" in a.names for a, *_ in terms]
    return Statistics(means, amplitudes, ~(imaginary.any(axis=1) | may_turn), sizes, errors)
