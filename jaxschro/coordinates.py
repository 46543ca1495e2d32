"""The variables of space and time, and places along one axis or several."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

# In one dimension `y` and `z` are free names, so the variables have names that users cannot write.
AXES = ("x", "y axis", "z axis")
LETTERS = "xyz"
COORDINATES = frozenset({*AXES, "t"})
# The multiples of each cover [0, 1] evenly, avoid round numbers, and pair with the others' at will.
_IRRATIONALS = np.array([0.618034, 0.414214, 0.732051, 0.236068 / 2])

# An array of `x`; or with several axes, a tuple with an array for each. These arrays broadcast.
Positions: TypeAlias = Any
Domain: TypeAlias = tuple[Any, ...]  # the two ends; or with several axes, a pair of ends for each


def spelt(name: str) -> str:
    """A variable's name as users write it."""
    return name[0] if name in AXES else name


def variables_for(dimensions: int) -> tuple[str, ...]:
    return *AXES[:dimensions], "t"


def by_axis(x: Positions) -> tuple[Any, ...]:
    return x if isinstance(x, tuple) else (x,)


def as_positions(parts: Sequence[Any]) -> Positions:
    """The reverse of `by_axis`."""
    return tuple(parts) if len(parts) > 1 else parts[0]


def named(x: Positions) -> dict[str, Any]:
    return dict(zip(AXES, by_axis(x), strict=False))


def shape_at(x: Positions) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, by_axis(x)))


def with_last_axis(x: Positions) -> Positions:
    """The places with a further axis of length 1, to broadcast against rows or times."""
    return as_positions([part[..., None] for part in by_axis(x)])


def mesh_of(lines: Sequence[Any]) -> Positions:
    """All combinations of the places along the last axis of each line. Earlier axes are shared."""
    count = len(lines)
    return as_positions(
        [
            line.reshape(*line.shape[:-1], *[1] * axis, -1, *[1] * (count - 1 - axis))
            for axis, line in enumerate(lines)
        ]
    )


def even_fractions(count: int, variables: int) -> np.ndarray:
    """Points that are spread evenly over a unit cube, as `(variables, count)`."""
    return _IRRATIONALS[:variables, None] * np.arange(1, count + 1) % 1


def combinations_of(lines: Sequence[np.ndarray], most: float) -> list[np.ndarray]:
    """Each combination of a place from each line; or the `most` allowed, spread evenly."""
    if math.prod(line.size for line in lines) <= most:
        return [part.ravel() for part in np.meshgrid(*lines, indexing="ij")]
    fractions = even_fractions(int(most), len(lines))
    return [line[(at * line.size).astype(int)] for line, at in zip(lines, fractions, strict=True)]


def point_text(point: Iterable[Any], digits: int = 6, names: Sequence[str] = AXES) -> str:
    """A point in the words of a message, such as "x = 1, y = 2"."""
    pairs = zip(names, point, strict=False)
    return ", ".join(f"{spelt(name)} = {float(at):.{digits}g}" for name, at in pairs)
