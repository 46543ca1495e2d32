"""The rows of a sweep as points of a figure, each with how far it can be trusted."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from jaxschro.columns import Row
from jaxschro.notices import Code
from jaxschro.results.results import Results
from jaxschro.results.status import Status

_OUTLIER = 100  # a bar this many times the shortest is not like the others
_WIDE_RATIO = 30  # beyond it, a linear scale crowds the small values together


class Doubt(StrEnum):
    """Each value is what a legend says."""

    VACUOUS = "error bar spans all values"
    NOT_ASSURED = "not assured"
    NOT_FINAL = "mass still on its way out"
    UNFINISHED = "failed or stopped"
    NOT_RUN = "not run"


class Point(NamedTuple):
    x: float | str
    y: float  # NaN if it has no value
    bar: float = np.nan
    doubt: Doubt | None = None


def doubt_of(row: Row) -> Doubt | None:
    """A run that was not asked for a bound makes no claim, and so is not marked."""
    if row["status"] != Status.OK:
        return Doubt.NOT_RUN if row["status"] == Status.NOT_RUN else Doubt.UNFINISHED
    return Doubt.NOT_ASSURED if row["assured"] is False else None


def answers_in(results: Results) -> list[str]:
    """The names of the quantities that were asked for."""
    return list(dict.fromkeys(answer.name for row in results if row for answer in row.answers))


def point_of(results: Results, index: int, quantity: str, x: float | str = np.nan) -> Point:
    """An answer or a column of one row. What a stopped row reached is not its final value."""
    row, solution = results.rows[index], results[index]
    if (doubt := doubt_of(row)) in (Doubt.UNFINISHED, Doubt.NOT_RUN):
        return Point(x, np.nan, doubt=doubt)
    for name, value, bar in solution.answers:
        if name == quantity:
            if np.isnan(bar):
                return Point(x, value, doubt=Doubt.NOT_ASSURED)
            codes = {warning.code for warning in solution.outcome.warnings}
            if np.isinf(bar) or Code.VACUOUS in codes:
                return Point(x, value, bar, Doubt.VACUOUS)
            is_early = Code.UNABSORBED in codes and name.startswith("absorbed_")
            return Point(x, value, bar, Doubt.NOT_FINAL if is_early else None)
    return Point(x, np.nan if row.get(quantity) is None else row[quantity], doubt=doubt)


def of_all_rows(results: Results, quantity: str) -> list[Point]:
    """The `judged` point of each row."""
    return judged([point_of(results, index, quantity) for index in range(len(results))])


def judged(points: Sequence[Point]) -> list[Point]:
    """The points, marked as vacuous where a bar is as large as the range of the values.

    If all values agree within their bars there is no range, and only an outlier is.
    """
    y, bars = _with_bars(points)
    if not bars.size:
        return list(points)
    # A wild value with a long bar must not widen the range against which it is judged.
    spread = y[np.argmax(y - bars)] - y[np.argmin(y + bars)]
    longest = spread if spread > bars.min() else _OUTLIER * bars.min()
    return [
        point._replace(doubt=point.doubt or Doubt.VACUOUS) if point.bar >= longest else point
        for point in points
    ]


def agree(points: Sequence[Point]) -> bool:
    """Whether one value lies within all error bars, so that differences may be mere error."""
    y, bars = _with_bars(points)
    return bars.size > 1 and (y - bars).max() <= (y + bars).min()


def setting_the_scale(points: Sequence[Point]) -> list[Point]:
    """The points that are beyond doubt, or else all that have a value."""
    valued = [point for point in points if np.isfinite(point.y)]
    return [point for point in valued if point.doubt in (None, Doubt.NOT_FINAL)] or valued


def spans_decades(given: Sequence[float | str]) -> bool:
    values = [value for value in given if not isinstance(value, str) and np.isfinite(value)]
    return bool(values) and 0 < _WIDE_RATIO * min(values) < max(values)


def _with_bars(points: Sequence[Point]) -> np.ndarray:
    pairs = [(point.y, point.bar) for point in points if point.bar > 0 and not point.doubt]
    return np.reshape(pairs, (-1, 2)).T
