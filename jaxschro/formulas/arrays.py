"""Parameters that are arrays, and the operations that read them.

An array stays one name in a tree, so compiled code takes it as one argument. Once its entries are
filled in, a reading becomes a table, which the search and the separation know.
"""

import hashlib
from functools import lru_cache
from typing import Any

import numpy as np

from jaxschro.errors import InputError
from jaxschro.formulas.tables import Lookup, PastEnds, Pieces
from jaxschro.shapes import Array

MOST_ENTRIES = 5000  # Every jump of `pieces` becomes a node of the mesh or a time level.
READINGS = ("entry", "pieces", "spline")  # Their first operand is an array.
ON_ARRAYS = (*READINGS, "random")
_MOST_SEEDS = 2**32
_REACH = 32  # entries. Over that distance, an entry's pull on a spline falls below rounding.


class Entries:
    """The value of an array. NumPy takes it for one object, so it can stand among numbers."""

    def __init__(self, given: Any) -> None:
        try:
            self.array = np.array(np.asarray(given).astype(float, casting="same_kind"))
        except (TypeError, ValueError):
            raise InputError("an array must be a list of real numbers.") from None
        if self.array.ndim != 1 or not self.array.size or not np.isfinite(self.array).all():
            raise InputError("an array must be a flat list of finite numbers, and not be empty.")
        _require_count(self.array.size)
        self.identity = hashlib.sha256(self.array.tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entries) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __repr__(self) -> str:
        return f"an array of {self.array.size} numbers"


def numbers_of(value: Any) -> Any:
    """An array's entries, also from a column of rows that share it; anything else as it is."""
    if getattr(value, "dtype", None) == np.dtype(object):
        (value,) = set(value.flat)
    return value.array if isinstance(value, Entries) else value


def drawn(count: Any, seed: Any) -> Entries:
    """Standard normal numbers. The rows of a column must share both arguments."""
    (count,), (seed,) = np.unique(count), np.unique(seed)
    if count % 1 or seed % 1 or not 0 <= seed < _MOST_SEEDS:
        raise InputError(
            f"random takes a whole count and a whole seed from 0 to {_MOST_SEEDS - 1:,}, not "
            f"{count:,.15g} and {seed:,.15g}."
        )
    return _drawn(_require_count(int(count)), int(seed))


@lru_cache(maxsize=64)
def _drawn(count: int, seed: int) -> Entries:
    """NumPy has frozen this generator's numbers for good, unlike those of its newer ones."""
    return Entries(np.random.RandomState(seed).standard_normal(count))


def _require_count(count: int) -> int:
    if not 1 <= count <= MOST_ENTRIES:
        raise InputError(f"an array has from 1 to {MOST_ENTRIES:,} entries, not {count:,}.")
    return count


def read(library: Any, reading: str, array: Array, s: Any) -> Array:
    """Past its ends an array keeps their values."""
    array, count = library.asarray(array), len(array)

    def place(position: Any, last: int) -> Any:
        whole = library.clip(library.floor(library.nan_to_num(position)), 0, last)
        return library.asarray(whole).astype(int)

    if reading == "entry" or count == 1:
        return array[place(s, count - 1)]
    if reading == "pieces":  # The knots decide, as in `as_table`: 15 / 22 * 22 is below 15.
        nearest = place(s * count + 0.5, count)
        is_before = s < library.asarray(_knots(count))[nearest]
        return array[(nearest - is_before).clip(0, count - 1)]
    near, pulls = _slope_weights(count)
    slopes, position = (array[near] * pulls).sum(axis=1), library.clip(s, 0, 1) * (count - 1)
    left = place(position, count - 2)
    y, rise = position - left, array[left + 1] - array[left]
    bend = (1 - y) * (slopes[left] - rise) - y * (slopes[left + 1] - rise)
    return array[left] + y * (rise + (1 - y) * bend)


def _knots(count: int) -> np.ndarray:
    return np.arange(count + 1) / count


@lru_cache(maxsize=16)
def as_table(reading: str, entries: Entries) -> tuple[str, Pieces | Lookup]:
    """The operation and the detail that do what this reading of these entries does."""
    array, count = entries.array, entries.array.size
    if reading == "entry":
        return "lookup", Lookup(array)
    if reading == "spline" and count > 1:
        return "table", Pieces(
            np.linspace(0, 1, count), array, cubic=True, past_ends=PastEnds.ARRAY
        )
    ends = np.repeat(_knots(count), 2)[1:-1]
    return "table", Pieces(ends, np.repeat(array, 2), past_ends=PastEnds.ARRAY)


@lru_cache(maxsize=16)
def _slope_weights(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, those near it and their weights in the slope of SciPy's spline there."""
    from scipy.interpolate import CubicSpline

    places, width = np.arange(count), min(count, 2 * _REACH)
    # Entries that lie a whole width apart do not feel each other, so one spline serves them all.
    slopes = CubicSpline(places, places[:, None] % width == np.arange(width))(places, 1)
    near = (places - _REACH).clip(0, count - width)[:, None] + np.arange(width)
    return near, np.take_along_axis(slopes, near % width, axis=1)
