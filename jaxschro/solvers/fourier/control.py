"""Chooses each row's next step, and judges it by its charges.

A step is charged its length times the larger residual of its two ends. At order `p` the residual
grows like the `p`-th power of the time within a step, so that is about `p + 1` times its integral.
A residual can pass through zero just at a step's end, so a step that matters is sampled inside too.
"""

from typing import NamedTuple

import numpy as np

from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.features import Piece
from jaxschro.solvers.fourier.kernel.splittings import Splitting
from jaxschro.solvers.fourier.kernel.step import FAINT, Measures, Stride
from jaxschro.solvers.fourier.progress import Progress

FOR_SPLINE = 0.01  # of the error, which the spline that stands for a wave may add
_FOR_UNFOLLOWED = 6 * FAINT  # of the tolerance; `crossing` may take 4, layers and losses 1 each
_FOR_STEPS = 1 - FOR_SPLINE - _FOR_UNFOLLOWED
_FOR_ROUNDING, _SPACIOUS = 0.5, 0.01  # of a step's share
_FOR_SPACE = 0.3  # likewise. The charge falls so fast with the size that more gains little.
_AIM = 0.6  # of its share, at which a step aims, so that few fail
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 4.0  # from one step's length to the next
_MOST_TREND = 6.0  # by which the residual is expected to rise from one step to the next
_WORTH_A_CHANGE = 1.25  # of the step's length, for which its factors must be computed anew
_OF_LONGEST = 0.9  # since the wave may speed up
_NEARLY = 1e-6  # of a step: a remainder so near a whole number of steps is taken for that
_ROUNDINGS_OF_A_STAGE, _ROUNDINGS_OF_A_PHASE = 32, 8
_ABOVE_ROUNDING = 100  # times it; a step with a larger residual cannot say what rounding takes
_FEWEST_DIGITS = 4  # of the final time's last: a step that fails at this length cannot be mended
INSIDE = 0.5**0.5  # of a step; no simple fraction, at which simple data would put a zero
_MOST_FOR_INSIDE = 4.0  # times that sample. A long step's residual does not grow like a power.
_MATTERS = 1 / 8  # of the bound so far. The margins of the other steps cover a smaller one.
_CHECKED_EVERY, _DROP = 16, 4  # steps under a drive; the factor of a drop that calls for a check


class Charges(NamedTuple):
    """What one step adds to the bound of each row."""

    in_time: np.ndarray
    in_space: np.ndarray
    rounding: np.ndarray
    unfollowed: np.ndarray  # Only the largest of a run counts.


class Verdict(NamedTuple):
    is_accepted: np.ndarray
    needs_points: np.ndarray
    is_drowned: np.ndarray  # rounding alone takes more than the step's share
    is_spacious: np.ndarray  # the charge in space is a good part of what it may be
    wish: np.ndarray
    is_free: np.ndarray  # it felt no potential


def next_steps(
    progress: Progress, piece: Piece, longest: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Lengths that divide the time to the next break evenly, and change only if that matters."""
    left = piece.next_break - progress.t
    k = left / np.maximum(np.ceil(left / longest - _NEARLY), 1)
    count = left / progress.k
    divides = abs(count - np.rint(count)) < _NEARLY
    is_kept = divides & (progress.k <= k * (1 + _NEARLY)) & (k < _WORTH_A_CHANGE * progress.k)
    # Whole multiples of the final time's last digit add up without rounding.
    digit = np.spacing(ends)
    k = np.where(is_kept, progress.k, np.ceil(k / digit) * digit)
    return np.where(k > left * (1 - _NEARLY), left, k)


def needs_inside(
    order: int, progress: Progress, k: np.ndarray, found: Measures, *, is_driven: bool
) -> np.ndarray:
    """Whether this step or the one before suggests a large charge, or there was none before.

    Steps that keep time with a drive may all end on a zero. A sample inside one of them shows that,
    and the next step is then sampled too, since its residual seems to drop.
    """
    expected = np.where(progress.time_rate, progress.time_rate * (k / progress.k) ** order, np.inf)
    matters = k * np.maximum(found.in_time, expected) > _MATTERS * progress.ledger.spent
    is_checked = (progress.steps % _CHECKED_EVERY == 0) | (_DROP * found.in_time < expected)
    return matters | (is_driven & is_checked)


def with_inside(order: int, found: Measures, places: np.ndarray, inside: Measures) -> Measures:
    """The measures at the steps' ends, raised to what those inside some of the steps imply."""
    growth = min(INSIDE**-order, _MOST_FOR_INSIDE)

    def larger(at_end: np.ndarray, within: np.ndarray) -> np.ndarray:
        at_end = at_end.copy()
        at_end[..., places] = np.maximum(at_end[..., places], within)
        return at_end

    return found._replace(
        in_time=larger(found.in_time, growth * inside.in_time),
        in_space=larger(found.in_space, inside.in_space),
        miscounted=larger(found.miscounted, inside.miscounted),
    )


def charges_of(
    data: BatchData, splitting: Splitting, progress: Progress, stride: Stride, found: Measures
) -> Charges:
    k = np.ravel(stride.k)
    before = progress.time_rate * np.minimum(k / progress.k, 1) ** splitting.order
    rates = np.maximum([found.in_time, found.in_space], [before, progress.space_rate])
    unfollowed = found.unfollowed
    if found.absorbed.size:
        # The bar of an absorbed mass A follows from the bound, which must cover a miscount too.
        # Charging miscounts over `2 √A + floor`, and the floor itself once, is enough for that.
        floor = FAINT * np.ravel(stride.error)
        masses = np.maximum(progress.absorbed.transpose(1, 2, 0) + found.absorbed, 0)
        rates += (found.miscounted / (2 * np.sqrt(masses) + floor + 1e-300)).sum(axis=(1, 2))
        unfollowed = unfollowed + floor
    of_stages = _ROUNDINGS_OF_A_STAGE * len(splitting.kicks) * found.norm
    rounding = UNIT_ROUNDOFF * (of_stages + _ROUNDINGS_OF_A_PHASE * k * found.stiffness)
    rounding = rounding + k * data.rounding[progress.rows] * found.norm
    return Charges(k * rates[0], k * rates[1], rounding, unfollowed)


def judged(
    data: BatchData,
    progress: Progress,
    k: np.ndarray,
    found: Measures,
    charges: Charges,
    *,
    order: int,
) -> Verdict:
    """A step may take the same part of what is left of the tolerance as of the clock."""
    tolerances, ends = data.tolerances[progress.rows], data.rows.final_times[progress.rows]
    now, then = data.timelines.clock(progress.rows, np.minimum([progress.t, progress.t + k], ends))
    left = _FOR_STEPS * tolerances - (progress.ledger.spent - progress.unfollowed)
    share = left * np.minimum((then - now) / (1 - now), 1)
    # A step that a break cuts short says nothing of what rounding takes in the long run.
    is_drowned = charges.rounding > _FOR_ROUNDING * share * np.maximum(progress.wish / k, 1)
    is_drowned &= charges.in_time < _ABOVE_ROUNDING * charges.rounding
    share = share - np.minimum(charges.rounding, _FOR_ROUNDING * share)
    fits_space = charges.in_space <= _FOR_SPACE * share
    for_time = share - np.fmin(charges.in_space, _FOR_SPACE * share)
    fits_time = (charges.in_time <= for_time) & (charges.unfollowed <= _FOR_UNFOLLOWED * tolerances)
    is_accepted = fits_space & fits_time
    # Steps that are too long make waves of their own, which the grid should not be made to hold.
    needs_points = ~fits_space & (fits_time | (charges.in_space > charges.in_time))
    expected = progress.time_rate * (k / progress.k) ** order
    trend = np.where(is_accepted & (expected > 0), found.in_time / expected, 1).clip(1, _MOST_TREND)
    factor = (_AIM * for_time / (charges.in_time * trend)) ** (1 / order)
    is_easy = is_accepted & (factor > _MOST_FACTOR)
    is_free = is_easy & np.isinf(found.longest)
    wish = np.select(
        [needs_points | is_free, is_easy, is_accepted],
        [progress.wish, np.maximum(_MOST_FACTOR * k, progress.wish), k * factor],
        default=k * np.fmin(np.fmax(factor, _LEAST_FACTOR), 1),
    )
    return Verdict(
        is_accepted=is_accepted,
        needs_points=needs_points,
        is_drowned=is_drowned | (~is_accepted & (k <= _FEWEST_DIGITS * np.spacing(ends))),
        is_spacious=charges.in_space > _SPACIOUS * share,
        wish=np.fmin(np.minimum(wish, ends), _OF_LONGEST * found.longest),
        is_free=is_free,
    )
