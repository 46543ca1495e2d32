"""Which rows of a sweep a user means by a mask, by positions or by swept values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxschro.errors import InputError, suggestion
from jaxschro.problem import checks
from jaxschro.problem.box import is_list
from jaxschro.report.formats import abridged
from jaxschro.results.table import Table

_SAME_VALUE = 1e-9  # relative, so that a computed value finds the swept one
_MOST_LISTED = 8


def rows_by_index(size: int, key: Any) -> np.ndarray:
    """The positions of the rows that a slice, a mask or a list of positions means."""
    if isinstance(key, slice):
        return np.arange(size)[key]
    given = np.asarray(key)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "biu"):
        raise TypeError(
            "rows are chosen by a position, a slice, a mask or a list of positions, and a column "
            f"by its name; not by {key!r:.60}. For swept values, call sel."
        )
    if given.dtype == bool and given.size != size:
        raise InputError(f"the mask has {given.size:,} entries, but there are {size:,} rows.")
    return np.arange(size)[given if given.size else slice(0)]


def rows_by_value(table: Table, wanted: Mapping[str, Any]) -> np.ndarray:
    """The positions of the rows in which each swept name has the wanted value, or one of a list."""
    is_chosen = np.ones(table.size, bool)
    for name, given in wanted.items():
        axis, values = axis_of(table, name)
        places = [
            place
            for value in (given if is_list(given) else [given])
            for place in _places_of(name, values, value)
        ]
        is_chosen &= np.isin(table.positions[axis], places)
    if not is_chosen.any():
        raise InputError("no row has all of these values. Names may have been swept together.")
    return np.flatnonzero(is_chosen)


def axis_of(table: Table, name: str) -> tuple[int, list[Any]]:
    """The axis along which a swept name moves, and its values."""
    column = table.description.names.parameters.get(name, name)
    for number, axis in enumerate(table.axes):
        if column in axis:
            return number, axis[column]
    swept = [name for axis in table.axes for name in axis]
    raise InputError(f"'{name}' is not swept. {suggestion(name, swept)}")


def _places_of(name: str, values: list[Any], wanted: Any) -> list[int]:
    def is_wanted(value: Any) -> bool:
        if isinstance(value, str) or isinstance(wanted, str):
            return value == wanted
        return abs(value - checks.number(wanted)) <= _SAME_VALUE * abs(value)

    if places := [place for place, value in enumerate(values) if is_wanted(value)]:
        return places
    swept = abridged(values, _MOST_LISTED)
    raise InputError(f"{name} = {wanted!r} is not among the swept values {swept}.")
