"""Interval arithmetic on many pieces at once, which also says where an operation is not tame.

An operation is *wild* on a piece if it may vary faster than a few probes can see, and it *switches*
if it may jump or have a kink there. Rounding is not directed: it moves a cut by a few units in the
last place at most.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxschro.formulas.operations import STAIRS, compute

_WIDEST = 4.0  # the span of the argument of exp or sin that a few probes still resolve
DEPTH = 40.0  # this many e-folds below its peak, an operation is lost in the rounding
_UNDERFLOW = -745.0  # the logarithm of the smallest double
_RATIO = 3.0  # by which the distance from a singularity may vary
HIGH_POWER = 8  # a higher power is searched like an exponential
_EDGE_SPAN = 1 / HIGH_POWER  # up to this `s`, `exp(-1 / s)` rises like a power that is not high
_ISOLATED = 2.6  # times their mean: a table's bend of this size stands out from its neighbours
_AIRY_PEAK = 0.54  # |Ai| stays below this


class Range(NamedTuple):
    low: Any
    high: Any
    wild: Any = np.False_
    switches: Any = np.False_
    undefined: Any = np.False_  # it may be NaN somewhere; if it is everywhere, so are its ends

    @property
    def width(self) -> Any:
        return self.high - self.low

    @property
    def smallest(self) -> Any:
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def largest(self) -> Any:
        return np.maximum(-self.low, self.high)


@dataclass
class Site:
    """One operation of a tree, during a search. Each row has its own peak and patience."""

    detail: Any
    judged: bool  # whether this search is for the variables that it depends on
    peak: Any = -np.inf  # the logarithm of a value that it is known to reach
    patient: Any = True  # whether every period of an oscillation is still to be found
    owners: np.ndarray | None = None  # the row of each piece, if there are several rows
    follows_edges: bool = True  # whether the gentle edge of a bump counts as a switch

    def allowed(self, lowest: Any, highest: Any) -> Any:
        """By how much the logarithm of its size may vary, given bounds of that logarithm."""
        if self.owners is None:
            peak = self.peak = np.fmax(self.peak, np.fmax.reduce(lowest, axis=None))
        else:
            np.fmax.at(self.peak, self.owners, lowest)
            peak = self.peak[self.owners]
        depth = np.minimum(peak, 0) - highest
        is_lost = (depth > DEPTH) | (highest < _UNDERFLOW)
        # Huge values only serve as divisors, which are judged as such.
        relief = np.maximum(np.maximum(depth / 2, lowest - DEPTH), 0)
        return np.where(is_lost, np.inf, _WIDEST + relief)

    def result(
        self,
        low: Any,
        high: Any,
        *operands: Range,
        wild: Any = np.False_,
        switches: Any = np.False_,
    ) -> Range:
        """The range of this operation, with its own flags and those of its operands."""
        flags = [wild, switches, np.False_] if self.judged else [np.False_] * 3
        for operand in operands:
            flags = list(map(_union, flags, operand[2:]))
        return Range(low, high, *flags)


def _union(first: Any, second: Any) -> Any:
    return second if first is np.False_ else first if second is np.False_ else first | second


def _unless(irrelevant: Any, a: Range) -> Range:
    """Clears the flags on the pieces where `a` has no effect, and so needs no search."""
    flags = (flag if flag is np.False_ else flag & ~irrelevant for flag in a[2:])
    return Range(a.low, a.high, *flags)


def _multiply(site: Site, a: Range, b: Range) -> Range:
    if b.low is b.high:
        a, b = b, a
    if a.low is a.high and np.all((a.low != 0) & np.isfinite(a.low)):
        ends = a.low * b.low, a.low * b.high
        if not np.ndim(a.low):
            return site.result(*(ends if a.low > 0 else ends[::-1]), b)
        # Each piece has the factor of its row.
        return site.result(np.where(a.low > 0, *ends), np.where(a.low > 0, *ends[::-1]), b)
    corners = [p * q for p in a[:2] for q in b[:2]]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    undefined = _union(a.undefined, b.undefined)
    if np.isnan(low).any():  # Beside zero times infinity lie products as small as one likes.
        is_number = ~(np.isnan(a.low) | np.isnan(b.low))
        corners = [np.where(np.isnan(corner) & is_number, 0.0, corner) for corner in corners]
        undefined = undefined | (np.isnan(low) & np.isinf(np.maximum(a.smallest, b.smallest)))
        low, high = reduce(np.fmin, corners), reduce(np.fmax, corners)
    result = site.result(low, high, _unless(b.largest == 0, a), _unless(a.largest == 0, b))
    return result._replace(undefined=undefined)


def _not(site: Site, a: Range) -> Range:
    return Range(1 - a.high, 1 - a.low, a.wild, a.switches)


def _reciprocal(site: Site, a: Range) -> Range:
    smallest, largest = a.smallest, a.largest
    # Where the divisor is zero throughout, the sign of that zero decides.
    is_negative = (a.high < 0) | ((largest == 0) & np.signbit(a.low) & np.signbit(a.high))
    is_signed, sign = is_negative | ~(a.low < 0), np.where(is_negative, -1, 1)
    low = np.where(is_signed, sign / abs(a.high), -np.inf)
    high = np.where(is_signed, sign / abs(a.low), np.inf)
    matters = np.isfinite(site.allowed(-np.log(largest), -np.log(smallest)))
    wild = (largest > _RATIO * smallest) & matters
    return site.result(low, high, a, wild=wild)


def _whole_power(site: Site, a: Range) -> Range:
    n, wild = site.detail, np.False_
    low, high = a[:2] if n % 2 else (a.smallest, a.largest)
    if n > HIGH_POWER:
        lowest, highest = n * np.log(a.smallest), n * np.log(a.largest)
        wild = highest - lowest > site.allowed(lowest, highest)
    return site.result(low**n, high**n, a, wild=wild)


def _exp(site: Site, a: Range) -> Range:
    return site.result(np.exp(a.low), np.exp(a.high), a, wild=a.width > site.allowed(a.low, a.high))


def _edge(site: Site, exponent: Range, numerator: Range, divisor: Range, unclipped: Range) -> Range:
    """`exp(detail + numerator / divisor)`, which falls to zero where the divisor does.

    Over a short span of the divisor a few probes see all of that fall. The box must still be cut,
    to be sure that the value does fall, so it counts as a switch, which leaves no cuts behind.
    """
    value = _exp(site, exponent)
    # A bump whose peak lies deep in the fall is narrow.
    peak = site.peak if site.owners is None else site.peak[site.owners]
    allowed = np.fmin(_EDGE_SPAN, _WIDEST / np.square(site.detail - peak))
    is_gentle = (
        (np.maximum(divisor.width, unclipped.width) <= allowed * numerator.smallest)
        & (numerator.largest <= _RATIO * numerator.smallest)
        & (exponent.high <= site.detail)
        & ~(numerator.wild | divisor.wild)
        & (site.judged and site.follows_edges)
    )
    return value._replace(
        wild=value.wild & ~is_gentle, switches=value.switches | (value.wild & is_gentle)
    )


def _wave(crest: float, site: Site, a: Range) -> Range:
    """Encloses `cos(a - crest)`, for a crest of 0 or π / 2."""
    start, end = (a.low - crest) / (2 * np.pi), (a.high - crest) / (2 * np.pi)
    ends = [(np.sin if crest else np.cos)(edge) for edge in a[:2]]
    low = np.where(np.floor(end - 0.5) >= start - 0.5, -1.0, np.minimum(*ends))
    high = np.where(np.floor(end) >= start, 1.0, np.maximum(*ends))
    return site.result(low, high, a, wild=(a.width > _WIDEST) & site.patient)


def _sinc(site: Site, a: Range) -> Range:
    middle, reach = np.sinc((a.low + a.high) / 2), 0.7 * a.width  # its slope is below 1.4
    envelope = np.minimum(1, 1 / (np.pi * a.smallest))
    low, high = np.fmax(middle - reach, -envelope), np.fmin(middle + reach, envelope)
    allowed = _WIDEST / np.pi + np.where(site.patient, 0, a.smallest)
    return site.result(low, high, a, wild=a.width > allowed)


def _airy(site: Site, a: Range) -> Range:
    """Ai oscillates, or falls, at a rate of about `√|x|`."""
    rate, middle = np.sqrt(1 + a.largest), compute(np, "airy_ai", None, (a.low + a.high) / 2)
    size = np.where(a.low > 0, compute(np, "airy_ai", None, np.maximum(a.low, 0)), _AIRY_PEAK)
    reach = size * rate * a.width
    low, high = np.fmax(middle - reach, -size), np.fmin(middle + reach, size)
    return site.result(low, high, a, wild=(rate * a.width > _WIDEST) & (size > np.exp(-DEPTH)))


def _sigmoid(name: str, site: Site, a: Range) -> Range:
    """Encloses a function that is monotonic on each side of zero, and flat far from it."""
    nearest = np.clip(0.0, a.low, a.high)
    values = [compute(np, name, None, point) for point in (a.low, a.high, nearest)]
    low, high = reduce(np.minimum, values), reduce(np.maximum, values)
    return site.result(low, high, a, wild=a.width > 1 + a.smallest / 2)


def _singular(
    name: str, domain: tuple[float, float], points: tuple[float, ...], site: Site, a: Range
) -> Range:
    """Encloses a function that rises on its domain, and is not smooth at `points`."""
    outside, function = (a.high < domain[0]) | (a.low > domain[1]), getattr(np, name)
    low, high = (np.where(outside, np.nan, function(np.clip(end, *domain))) for end in a[:2])
    wild: Any = np.False_
    for point in points:
        distance = Range(a.low - point, a.high - point)
        wild = wild | (distance.largest > _RATIO * distance.smallest)
    result = site.result(low, high, a, wild=wild & ~outside)
    return result._replace(undefined=(a.low < domain[0]) | (a.high > domain[1]) | a.undefined)


def _test(site: Site, surely: Any, possibly: Any, *operands: Range) -> Range:
    """A comparison with NaN is false."""
    for operand in operands:
        surely = surely & ~operand.undefined
    return _condition(site, surely, possibly, *operands)


def _condition(site: Site, surely: Any, possibly: Any, *operands: Range) -> Range:
    undecided = possibly & ~surely
    inherited = [] if site.judged else [_unless(~undecided, operand) for operand in operands]
    result = site.result(surely * 1.0, possibly * 1.0, *inherited, switches=undecided)
    return result._replace(undefined=np.False_)


def _equal(site: Site, a: Range, b: Range) -> Range:
    possibly = (a.low <= b.high) & (b.low <= a.high)
    return _test(site, possibly & (a.width == 0) & (b.width == 0), possibly, a, b)


def _isnan(site: Site, a: Range) -> Range:
    return _condition(site, np.isnan(a.low), np.isnan(a.low) | a.undefined, a)


def _angle(site: Site, y: Range, x: Range) -> Range:
    corners = [np.arctan2(p, q) for p in y[:2] for q in x[:2]]
    is_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0) & ~((y.width == 0) & (x.high < 0))
    low = np.where(is_cut, -np.pi, reduce(np.minimum, corners))
    high = np.where(is_cut, np.pi, reduce(np.maximum, corners))
    wild = np.hypot(x.width, y.width) > np.hypot(x.smallest, y.smallest)
    return site.result(low, high, x, y, wild=wild, switches=is_cut)


def _where(site: Site, condition: Range, a: Range, b: Range) -> Range:
    only_a, only_b = condition.low > 0, condition.high == 0
    low = np.where(only_a, a.low, np.where(only_b, b.low, np.fmin(a.low, b.low)))
    high = np.where(only_a, a.high, np.where(only_b, b.high, np.fmax(a.high, b.high)))
    alike = (a.low == b.high) & (a.high == b.low) & (a.width == 0)
    return site.result(low, high, _unless(alike, condition), _unless(only_b, a), _unless(only_a, b))


def _extreme(choose: Any, site: Site, a: Range, b: Range) -> Range:
    a_above, b_above = a.low >= b.high, b.low >= a.high
    only_a, only_b = (a_above, b_above) if choose is np.maximum else (b_above, a_above)
    operands = _unless(only_b & ~a.undefined, a), _unless(only_a & ~b.undefined, b)
    switches = (a.low < b.high) & (b.low <= a.high)
    return site.result(choose(a.low, b.low), choose(a.high, b.high), *operands, switches=switches)


def _stairs(function: Any, site: Site, a: Range) -> Range:
    low, high = function(a.low), function(a.high)
    result = site.result(low, high, _unless((low == high) | site.judged, a), switches=low < high)
    return result._replace(undefined=a.undefined)


def _nan_if(site: Site, a: Range, condition: Range) -> Range:
    low, high = (np.where(condition.low > 0, np.nan, end) for end in a[:2])
    return Range(low, high, a.wild, a.switches, a.undefined | (condition.high > 0))


def _plateau(site: Site, rewritten: Range, *operands: Range) -> Range:
    """Mends the rounding of a rewritten operation, which decides a whole plateau: 49 / 49 is 1."""
    ends = product(*(operand[:2] for operand in operands))
    corners = [compute(np, site.detail, None, *corner) for corner in ends]
    is_flat = reduce(np.logical_and, (operand.low == operand.high for operand in operands))
    low = np.where(is_flat, corners[0], reduce(np.fmin, corners, rewritten.low))
    high = np.where(is_flat, corners[0], reduce(np.fmax, corners, rewritten.high))
    is_missed = (low < high) & (rewritten.width == 0)
    return site.result(low, high, rewritten, *(_unless(~is_missed, part) for part in operands))


def _logaddexp(site: Site, a: Range, b: Range) -> Range:
    """It bends only where its operands are close."""
    gap = Range(a.low - b.high, a.high - b.low)
    low, high = np.logaddexp(a.low, b.low), np.logaddexp(a.high, b.high)
    return site.result(low, high, a, b, wild=gap.width > 2 + gap.smallest / 2)


def _extremes(entries: np.ndarray, first: Any, last: Any) -> tuple[Any, Any]:
    """The least and the greatest of `entries[first : last + 1]`, for each piece."""
    first, last = np.broadcast_arrays(np.atleast_1d(first), last)
    order = np.argsort(first)  # `reduceat` also reduces the gaps, which sorting keeps short
    bounds, padded = np.stack([first, last + 1], axis=1)[order].ravel(), np.append(entries, 0)
    low, high = np.empty((2, first.size))
    low[order] = np.minimum.reduceat(padded, bounds)[::2]
    high[order] = np.maximum.reduceat(padded, bounds)[::2]
    return low, high


def _lookup(site: Site, a: Range) -> Range:
    entries = site.detail.entries
    first, last = (np.clip(np.nan_to_num(end), 0, entries.size - 1).astype(int) for end in a[:2])
    return site.result(*_extremes(entries, first, last), a)


def _table(site: Site, a: Range) -> Range:
    """A table's extremes lie at the ends of the piece, or at turning points within it."""
    table = site.detail
    points, values = table.turning_points
    first, beyond = np.searchsorted(points, a.low, "right"), np.searchsorted(points, a.high, "left")
    ends = [table.evaluate(np, end) for end in a[:2]]
    last = points.size - 1
    least, most = _extremes(values, first.clip(None, last), (beyond - 1).clip(first, last))
    low = np.minimum(np.minimum(*ends), np.where(beyond > first, least, ends[0]))
    high = np.maximum(np.maximum(*ends), np.where(beyond > first, most, ends[0]))

    def count(knots: np.ndarray) -> Any:
        return np.searchsorted(knots, a.high, "right") - np.searchsorted(knots, a.low, "left")

    switches = (count(table.rough_places) > 0) & (a.width > 0)
    return site.result(low, high, a, wild=count(table.breaks) > 1, switches=switches)


def _coarse_table(site: Site, a: Range) -> Range:
    """A piece may hold many knots if they cover it evenly and none of their bends stands out."""
    table = site.detail
    low, high, *_ = _table(site, a)
    first = np.searchsorted(table.breaks, a.low, "left").clip(None, table.breaks.size - 1)
    last = (np.searchsorted(table.breaks, a.high, "right") - 1).clip(first)
    totals = np.append(0, np.cumsum(table.bends))
    mean = (totals[last + 1] - totals[first]) / (last + 1 - first)
    widths = np.diff(table.breaks)
    closest, _ = _extremes(widths, np.minimum(first, last - 1).clip(0), (last - 1).clip(0))
    _, sharpest = _extremes(table.bends, first, last)
    is_even = a.width <= _ISOLATED * closest * (last - first)
    wild = (last > first) & ~(is_even & (sharpest <= _ISOLATED * mean))
    jumps = np.searchsorted(table.jumps, a.high, "right") - np.searchsorted(table.jumps, a.low)
    return site.result(low, high, a, wild=wild, switches=(jumps > 0) & (a.width > 0))


def _abs(site: Site, a: Range) -> Range:
    return site.result(a.smallest, a.largest, a, switches=(a.low < 0) & (a.high >= 0))


def _root(site: Site, a: Range) -> Range:
    return site.result(a.low**site.detail, a.high**site.detail, a)


RULES: dict[str, Callable[..., Range]] = {
    "add": lambda site, a, b: site.result(a.low + b.low, a.high + b.high, a, b),
    "subtract": lambda site, a, b: site.result(a.low - b.high, a.high - b.low, a, b),
    "multiply": _multiply,
    "reciprocal": _reciprocal,
    "whole_power": _whole_power,
    "exp": _exp,
    "sin": partial(_wave, np.pi / 2),
    "cos": partial(_wave, 0.0),
    "sinc": _sinc,
    "airy_ai": _airy,
    **{
        name: partial(_sigmoid, name)
        for name in ("tanh", "erf", "erfc", "arctan", "arcsinh", "expit", "sech")
    },
    **{name: partial(_singular, name, (0, np.inf), (0,)) for name in ("log", "sqrt")},
    **{name: partial(_singular, name, (-1, 1), (-1, 1)) for name in ("arcsin", "arctanh")},
    "arccosh": partial(_singular, "arccosh", (1, np.inf), (1,)),
    "cbrt": partial(_singular, "cbrt", (-np.inf, np.inf), (0,)),
    "abs": _abs,
    **{name: partial(_stairs, getattr(np, name)) for name in STAIRS},
    "logaddexp": _logaddexp,
    "nan_if": _nan_if,
    "plateau": _plateau,
    "less": lambda site, a, b: _test(site, a.high < b.low, a.low < b.high, a, b),
    "less_equal": lambda site, a, b: _test(site, a.high <= b.low, a.low <= b.high, a, b),
    "equal": _equal,
    "arctan2": _angle,
    "isnan": _isnan,
    "signbit": lambda site, a: _condition(site, np.signbit(a.high), np.signbit(a.low), a),
    "not": _not,
    "both": _multiply,
    "either": lambda site, a, b: _not(site, _multiply(site, _not(site, a), _not(site, b))),
    "where": _where,
    "maximum": partial(_extreme, np.maximum),
    "minimum": partial(_extreme, np.minimum),
    "lookup": _lookup,
    "table": _table,
    "series": lambda site, *axes: site.result(-site.detail.peak, site.detail.peak, *axes),
    # `polar.py` makes these three, for the search alone.
    "coarse_table": _coarse_table,
    "root": _root,
    "around": lambda site, *parts: site.result(np.float64(-1), np.float64(1), *parts),
    # `branches.py` makes these two, for the search alone.
    "edge": _edge,
    "within": lambda site, a: site.result(*(np.clip(end, *site.detail) for end in a[:2]), a),
}
WRAPPERS = ("within", "nan_if", "plateau")  # They only correct the range of their first operand.
# These make nothing of their own to search for, whatever their operands depend on.
PASSIVE = {"add", "subtract", "multiply", "not", "both", "either", "where", "lookup", *WRAPPERS}
PASSIVE |= {"series", "root", "around"}


def is_passive(operation: str, detail: Any) -> bool:
    return operation in PASSIVE or (operation == "whole_power" and detail <= HIGH_POWER)


def can_fade(operation: str, detail: Any) -> bool:
    """Whether it can fall so far below its own peak that it is lost in the rounding."""
    falls = operation in ("exp", "edge", "sech", "erfc", "expit", "reciprocal", "whole_power")
    return falls and not is_passive(operation, detail)
