"""A domain of one axis or several, and the settings that may have an entry for each axis."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxschro.coordinates import LETTERS
from jaxschro.errors import InputError
from jaxschro.problem import checks


class Span(NamedTuple):
    """One axis of a row's domain. A `Configuration` has the same names for its first axis."""

    cuts: tuple[float, ...]  # its ends, and in one dimension the breakpoints between them
    boundary: str | None
    absorber: tuple[float, ...]  # the widths of its left and its right layer, if there is any
    cells: int = 0

    @property
    def ends(self) -> tuple[float, float]:
        return self.cuts[0], self.cuts[-1]

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0


def intervals_of(domain: Any) -> list[Any]:
    """The interval of each axis, as it was given."""
    entries = checks.listed(domain)
    if not any(map(is_list, entries)):
        return [domain]
    if not all(map(is_list, entries)) or not 1 < len(entries) <= len(LETTERS):
        raise InputError(
            "problem.domain: expected [left, right], or two or three such intervals in a list, not "
            f"{domain}."
        )
    return entries


def for_each_axis(given: Any, dimensions: int) -> list[Any]:
    """An entry for each axis, from one value for all or from a list."""
    if dimensions == 1 or not is_list(given):
        return [given] * dimensions
    if len(entries := checks.listed(given)) != dimensions:
        raise InputError(
            f"expected one value, or a list with an entry for each of the {dimensions} axes, not "
            f"{given!r:.60}."
        )
    return entries


def along(name: str, axis: int) -> str:
    """The name of a mass or an α among a row's values. That of the first axis is the plain one."""
    return f"{name} along {LETTERS[axis]}" if axis else name


def alphas_of(values: Mapping[str, Any], dimensions: int) -> np.ndarray:
    """Along a first axis, α for each axis of space."""
    first = values["eps"] / 2 if "eps" in values else values["alpha"]
    return np.array([first, *(values.get(along("alpha", n), first) for n in range(1, dimensions))])


def places_for(given: Any, dimensions: int, name: str = "x") -> tuple[np.ndarray, ...]:
    """The argument of a function of several axes: an array of numbers for each."""
    try:
        if not isinstance(given, tuple | list) or len(given) != dimensions:
            raise TypeError
        parts = tuple(np.asarray(part).astype(float, casting="same_kind") for part in given)
        np.broadcast_shapes(*(part.shape for part in parts))
    except (TypeError, ValueError):
        example = ", ".join(["{}", "{}[:, None]", "{}[:, None, None]"][:dimensions][::-1])
        raise InputError(
            f"{name} must be a tuple of {dimensions} real arrays that broadcast, "
            f"such as ({example.format(*(name.strip('x') + axis for axis in LETTERS))})."
        ) from None
    return parts
